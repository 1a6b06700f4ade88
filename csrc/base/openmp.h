// Lets our threads work beside those of torch, which are OpenMP's.
#pragma once

#include <thread>

namespace sdot {

// With OMP_PROC_BIND or OMP_PLACES, OpenMP binds the main thread to one place, such as a core. A
// thread that it starts would inherit that. This gives it the other places instead.
void unbind_from_openmp_place(std::thread& thread) noexcept;

// Keeps torch's idle threads from taking the cores that ours want.
//
// After an operation such as Adam's step they spin for milliseconds, which is as long as a small
// solve. Their waiting policy is fixed once torch has been imported. But GNU OpenMP spins only
// briefly while it has more threads than there are cores (see GOMP_SPINCOUNT in its manual). So it
// is given one more, which sleeps.
//
// That takes effect while this lives and for up to a tenth of a second more, which bridges the
// steps of a training loop. It does nothing with another OpenMP runtime, or if the user has chosen
// a policy.
class BriefOpenMPSpin {
 public:
  BriefOpenMPSpin();
  BriefOpenMPSpin(const BriefOpenMPSpin&) = delete;
  ~BriefOpenMPSpin();
};

}  // namespace sdot
