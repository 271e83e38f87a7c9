// One period of good and poor patches, from the middle of a good patch to the middle of the next.
//
// A mesh from a file has ends. By symmetry nobody crosses the middle of a patch, so with reflecting ends this has the
// growth rates and steady states of kind = "periodic". Speeds and fronts need that kind itself.

good = 1.5;  // the length of a good patch
poor = 1;    // and of a poor one
cells = 8;   // in each piece

Point(1) = {0, 0, 0};
Point(2) = {good / 2, 0, 0};
Point(3) = {good / 2 + poor, 0, 0};
Point(4) = {good + poor, 0, 0};
For i In {1:3}
  Line(i) = {i, i + 1};
EndFor
Transfinite Curve{1:3} = cells + 1;

Physical Curve("good") = {1, 3};
Physical Curve("poor") = {2};
Physical Point("left") = {1};
Physical Point("right") = {4};
