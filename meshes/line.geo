// Good and poor patches in turn along the x axis: the same landscape as kind = "line".
//
// Physical curves name the habitats, and physical points name the two ends.

good = 1.5;  // the length of a good patch
poor = 1;    // and of a poor one
repeat = 3;
cells = 8;   // in each patch

Point(1) = {0, 0, 0};
For i In {1:repeat}
  Point(2 * i) = {i * (good + poor) - poor, 0, 0};
  Point(2 * i + 1) = {i * (good + poor), 0, 0};
  Line(2 * i - 1) = {2 * i - 1, 2 * i};
  Line(2 * i) = {2 * i, 2 * i + 1};
EndFor

// A bump below 1 shortens the cells towards the habitat edges.
Transfinite Curve{1:2 * repeat} = cells + 1 Using Bump 0.5;

Physical Curve("good") = {1:2 * repeat:2};
Physical Curve("poor") = {2:2 * repeat:2};
Physical Point("left") = {1};
Physical Point("right") = {2 * repeat + 1};
