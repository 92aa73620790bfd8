// The Swiss-cross cell, 2 mm wide, with its origin at a corner.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 2};
Rectangle(2) = {0.1, 0.7, 0, 1.8, 0.6};
Rectangle(3) = {0.7, 0.1, 0, 0.6, 1.8};
BooleanUnion(4) = {Surface{2}; Delete;}{Surface{3}; Delete;};
BooleanFragments{Surface{1}; Delete;}{Surface{4}; Delete;}
cross() = Surface In BoundingBox{0.05, 0.05, -1, 1.95, 1.95, 1};
frame() = Surface{:};
frame() -= cross();
Physical Surface("matrix") = {frame()};
Physical Surface("inclusion") = {cross()};
Mesh.MeshSizeMax = 0.3;
