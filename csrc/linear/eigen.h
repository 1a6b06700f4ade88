// What the backend asks of Eigen. Its headers are slow to compile, so only eigen.cpp sees them.
#pragma once

#include "linear/laplacian.h"

namespace sdot {

// A sparse LDLᵀ factorisation of a Laplacian. One node of each connected component is held at zero.
class Factor {
 public:
  explicit Factor(const Laplacian& laplacian);
  ~Factor();

  // Solves L x = b, for a b that sums to zero over each component.
  void solve(const Values& b, Values& x) const;

 private:
  struct Cholesky;
  std::vector<int> components_;
  std::unique_ptr<Cholesky> cholesky_;
};

// Solves a dense, positive definite system.
using Five = std::array<double, 5>;
Five solve_dense(const std::array<Five, 5>& matrix, const Five& b);

// The sum of the outer squares of some places about their mean. For the digits, the first should be
// at the origin.
struct Scatter {
  void add(Vec3 x) {
    sum += x, ++size;
    for (int row = 0; row < 3; ++row) squares[row] += x[row] * x;
  }
  std::array<Vec3, 3> matrix() const {
    return {squares[0] - sum.x / size * sum, squares[1] - sum.y / size * sum,
            squares[2] - sum.z / size * sum};
  }

  int size = 0;
  Vec3 sum;
  std::array<Vec3, 3> squares;
};

// The eigenvectors of a symmetric matrix, by rising eigenvalue, as an orthonormal frame.
std::array<Vec3, 3> principal_axes(const std::array<Vec3, 3>& matrix);

// The orthogonal matrix that is nearest to another, by rows.
std::array<Vec3, 3> nearest_orthogonal(const std::array<Vec3, 3>& rows);

}  // namespace sdot
