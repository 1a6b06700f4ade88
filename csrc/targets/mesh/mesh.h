// Segments, triangles or tetrahedra as a target.
#pragma once

#include "targets/mesh/simplices.h"

namespace sdot {

// Null if there is no mass.
std::shared_ptr<const AnyTarget> make_mesh(MeshData data, ThreadPool& pool);
std::shared_ptr<const AnyTarget> make_tetrahedra(Simplices mesh, ThreadPool& pool);

}  // namespace sdot
