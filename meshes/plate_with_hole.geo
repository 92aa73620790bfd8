// A domain for `rmmfit simulate`: a plate of 20 x 10 cells with a hole.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 20, 10};
Disk(2) = {10, 5, 0, 2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("wall") = {Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 10.1, 1}};
Physical Curve("end") = {Curve In BoundingBox{19.9, -0.1, -1, 20.1, 10.1, 1}};
Physical Curve("hole") = {Curve In BoundingBox{7.9, 2.9, -1, 12.1, 7.1, 1}};
Mesh.MeshSizeMax = 2.5;
