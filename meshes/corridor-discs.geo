// Two discs joined by a corridor: the same landscape as kind = "corridor" with shape = "disc".
//
// Physical surfaces name the habitats, and physical curves name the sides of the outer boundary.
// No cell sizes are set here: Ecotone chooses them, and grades them towards the corridor's mouths.

width = 0.3;
length = 1.2;
areas[] = {1, 2};

For k In {0:1}
  // The mouth cuts a sliver off the disc, so the radius is a little more than that of a whole disc of this area.
  radius = Sqrt(areas[k] / Pi);
  For pass In {1:20}
    angle = Asin(width / 2 / radius);
    radius = Sqrt(areas[k] / (Pi - angle + Sin(2 * angle) / 2));
  EndFor
  outwards = 2 * k - 1;
  near = outwards * length / 2;
  centre = near + outwards * radius * Cos(angle);
  n = 10 * (k + 1);
  Point(n) = {centre, 0, 0};
  Point(n + 1) = {near, -width / 2, 0};
  Point(n + 2) = {centre + outwards * radius, 0, 0};
  Point(n + 3) = {near, width / 2, 0};
  Circle(n + 1) = {n + 1, n, n + 2};
  Circle(n + 2) = {n + 2, n, n + 3};
  Line(n + 3) = {n + 3, n + 1};
  Curve Loop(n) = {n + 1:n + 3};
  Plane Surface(n) = {n};
EndFor

// The corridor shares its mouths, curves 13 and 23, with the habitats.
Line(1) = {11, 21};
Line(2) = {23, 13};
Curve Loop(1) = {1, -23, 2, 13};
Plane Surface(1) = {1};

Physical Surface("left") = {10};
Physical Surface("corridor") = {1};
Physical Surface("right") = {20};
Physical Curve("left") = {11, 12};
Physical Curve("right") = {21, 22};
Physical Curve("bottom") = {1};
Physical Curve("top") = {2};
