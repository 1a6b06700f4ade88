#include "linear/eigen.h"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <Eigen/SVD>
#include <Eigen/SparseCholesky>
#include <stdexcept>

namespace sdot {

struct Factor::Cholesky : Eigen::SimplicialLDLT<Eigen::SparseMatrix<double>> {};

Factor::Factor(const Laplacian& graph) : cholesky_(std::make_unique<Cholesky>()) {
  const int size = graph.size();
  const Values degrees = degrees_of(graph);
  components_ = components_of(graph);

  std::vector<Eigen::Triplet<double>> entries;
  entries.reserve(size + graph.weights.size() / 2);
  for (int i = 0; i < size; ++i) {
    const bool held = components_[i] == i;
    entries.emplace_back(i, i, held ? 1.0 : degrees[i]);
    for (int k = graph.starts[i]; k < graph.starts[i + 1] && !held; ++k)
      if (const int j = graph.neighbours[k]; j < i && components_[j] != j)
        entries.emplace_back(i, j, -graph.weights[k]);
  }
  Eigen::SparseMatrix<double> lower(size, size);
  lower.setFromTriplets(entries.begin(), entries.end());
  cholesky_->analyzePattern(lower);

  // Where two parts are joined by a tiny weight, rounding can leave a pivot at or below zero.
  // Scaling the diagonal up by a few units in the last place keeps it positive.
  for (double shift = 2 * epsilon; shift < 1; shift *= 16) {
    cholesky_->setShift(0, 1 + shift);
    cholesky_->factorize(lower);
    if (cholesky_->info() == Eigen::Success && cholesky_->vectorD().minCoeff() > 0) return;
  }
  throw std::logic_error("a Laplacian has weights that are not finite");
}

Factor::~Factor() = default;

void Factor::solve(const Values& b, Values& x) const {
  const int size = static_cast<int>(components_.size());
  x.resize(size);
  for (int i = 0; i < size; ++i) x[i] = components_[i] == i ? 0 : b[i];
  Eigen::Map<Eigen::VectorXd> view(x.data(), size);
  view = cholesky_->solve(Eigen::VectorXd(view));
}

Five solve_dense(const std::array<Five, 5>& matrix, const Five& b) {
  Five x = b;
  Eigen::Map<Eigen::Matrix<double, 5, 1>> view(x.data());
  Eigen::Matrix<double, 5, 5>(matrix[0].data()).llt().solveInPlace(view);
  return x;
}

std::array<Vec3, 3> principal_axes(const std::array<Vec3, 3>& matrix) {
  Eigen::SelfAdjointEigenSolver<Eigen::Matrix3d> solver;
  const Eigen::Matrix3d found = solver.computeDirect(Eigen::Matrix3d(&matrix[0].x)).eigenvectors();
  std::array<Vec3, 3> axes;
  for (int k : {0, 2}) axes[k] = {found(0, k), found(1, k), found(2, k)};
  axes[1] = cross(axes[2], axes[0]);  // the direct solver's may be far from orthogonal
  if (!(norm2(axes[1]) > 0.5)) return {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
  axes[0] = cross(axes[1], axes[2]);
  for (Vec3& axis : axes) axis = axis / norm(axis);
  return axes;
}

std::array<Vec3, 3> nearest_orthogonal(const std::array<Vec3, 3>& rows) {
  // Eigen reads and writes by columns, which transposes both matrices alike.
  const Eigen::JacobiSVD<Eigen::Matrix3d> svd(Eigen::Matrix3d(&rows[0].x),
                                              Eigen::ComputeFullU | Eigen::ComputeFullV);
  std::array<Vec3, 3> found;
  Eigen::Matrix3d::Map(&found[0].x) = svd.matrixU() * svd.matrixV().transpose();
  return found;
}

}  // namespace sdot
