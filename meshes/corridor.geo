// Two square habitats joined by a corridor: the same landscape as kind = "corridor".
//
// Physical surfaces name the habitats, and physical curves name the sides of the outer boundary.
// No cell sizes are set here: Ecotone chooses them, and grades them towards the corridor's mouths.

width = 0.3;
length = 1.2;
areas[] = {1, 2};

// Each habitat, from the lower corner of its mouth round to the upper one. Points 11 to 16 are the left one's.
For k In {0:1}
  side = Sqrt(areas[k]);
  outwards = 2 * k - 1;
  near = outwards * length / 2;
  far = near + outwards * side;
  n = 10 * (k + 1);
  Point(n + 1) = {near, -width / 2, 0};
  Point(n + 2) = {near, -side / 2, 0};
  Point(n + 3) = {far, -side / 2, 0};
  Point(n + 4) = {far, side / 2, 0};
  Point(n + 5) = {near, side / 2, 0};
  Point(n + 6) = {near, width / 2, 0};
  For i In {1:6}
    Line(n + i) = {n + i, n + i % 6 + 1};
  EndFor
  Curve Loop(n) = {n + 1:n + 6};
  Plane Surface(n) = {n};
EndFor

// The corridor shares its mouths, curves 16 and 26, with the habitats.
Line(1) = {11, 21};
Line(2) = {26, 16};
Curve Loop(1) = {1, -26, 2, 16};
Plane Surface(1) = {1};

Physical Surface("left") = {10};
Physical Surface("corridor") = {1};
Physical Surface("right") = {20};
Physical Curve("left") = {13};
Physical Curve("right") = {23};
Physical Curve("bottom") = {12, 1, 22};
Physical Curve("top") = {14, 2, 24};
