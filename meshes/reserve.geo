// A nature reserve, in kilometres: an oval core of old forest within a buffer of young woodland.
// A road runs along the southern side, and a fence along the others.
//
// Physical surfaces name the habitats, and physical curves name the sides of the outer boundary.
// No cell sizes are set here: Ecotone chooses them.

// The outline, anticlockwise from the south-western corner. A farm cuts a notch out of the north-east.
Point(1) = {0, 0, 0};
Point(2) = {10, 0, 0};
Point(3) = {10, 4, 0};
Point(4) = {7.5, 4.5, 0};
Point(5) = {7, 7, 0};
Point(6) = {0, 7, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor

// The core: its centre, the ends of its axes, and four quarters of an ellipse.
x = 4; y = 3.5; long = 2.5; short = 1.8;
Point(10) = {x, y, 0};
Point(11) = {x + long, y, 0};
Point(12) = {x, y + short, 0};
Point(13) = {x - long, y, 0};
Point(14) = {x, y - short, 0};
For i In {1:4}
  Ellipse(10 + i) = {10 + i, 10, 11, 11 + i % 4};
EndFor

// The buffer has the core's loop as a hole, so the two share their edge.
Curve Loop(1) = {1:6};
Curve Loop(2) = {11:14};
Plane Surface(1) = {2};
Plane Surface(2) = {1, 2};

Physical Surface("core") = {1};
Physical Surface("buffer") = {2};
Physical Curve("road") = {1};
Physical Curve("fence") = {2:6};
