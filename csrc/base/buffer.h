// Large arrays, for which mapping and touching memory costs as much as the arithmetic.
#pragma once

#include <cstdlib>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "base/team.h"

namespace sdot {

// Asks for huge pages: far fewer page faults, and a walk down the image's rows keeps to a few
// entries of the TLB. Leaves elements as they are on resize, for the threads to fill.
template <class T>
struct BufferAllocator {
  using value_type = T;
  static constexpr std::size_t huge_page = 1 << 21;

  BufferAllocator() = default;
  template <class Other>
  BufferAllocator(const BufferAllocator<Other>&) {}

  T* allocate(std::size_t size) {
    const bool huge = size * sizeof(T) >= huge_page;
    const std::size_t bytes =
        huge ? (size * sizeof(T) + huge_page - 1) / huge_page * huge_page : size * sizeof(T);
    void* memory = huge ? std::aligned_alloc(huge_page, bytes) : std::malloc(bytes);
    if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (huge) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, std::size_t) { std::free(memory); }

  void construct(T*) {}

  bool operator==(const BufferAllocator&) const { return true; }
  bool operator!=(const BufferAllocator&) const { return false; }
};

// A vector of plain data whose new elements are not initialised.
template <class T>
using Buffer = std::vector<T, BufferAllocator<T>>;

// Frees the parts as it goes.
template <class T>
Buffer<T> joined(std::vector<std::vector<T>>& parts, Team& team) {
  std::vector<std::size_t> starts{0};
  for (const auto& part : parts) starts.push_back(starts.back() + part.size());
  Buffer<T> all(starts.back());
  team.for_each(
      static_cast<int>(parts.size()),
      [&](int k) {
        const std::vector<T> part = std::move(parts[k]);
        std::copy(part.begin(), part.end(), all.begin() + starts[k]);
      },
      16);
  return all;
}

}  // namespace sdot
