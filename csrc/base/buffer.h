// Large arrays, for which mapping and touching memory costs as much as the arithmetic.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <new>
#include <vector>

#include "base/thread_pool.h"

namespace sdot {

inline constexpr std::size_t huge_page = 1 << 21;

// Blocks of huge pages: far fewer page faults, and a walk down the image's rows keeps to a few
// entries of the TLB.
void* take_pages(std::size_t pages);
void return_pages(void* memory, std::size_t pages);

// With more sites, memory matters more than the time it takes to map it again. Each phase of a
// solve then frees its arrays before the next begins.
inline int many_sites = 1 << 18;  // the unit tests lower it

// Lets other sizes of array, and other processes, use the memory of small ones that were freed.
void return_freed_memory();

// Leaves elements as they are on resize, for the threads to fill.
template <class T>
struct BufferAllocator {
  using value_type = T;

  BufferAllocator() = default;
  template <class Other>
  BufferAllocator(const BufferAllocator<Other>&) {}

  T* allocate(std::size_t size) {
    void* memory = pages(size) ? take_pages(pages(size))
                   : alignof(T) > alignof(std::max_align_t)
                       ? std::aligned_alloc(alignof(T), size * sizeof(T))
                       : std::malloc(size * sizeof(T));
    if (!memory) throw std::bad_alloc();
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, std::size_t size) {
    pages(size) ? return_pages(memory, pages(size)) : std::free(memory);
  }
  // Zero for an array that is too small for them.
  static std::size_t pages(std::size_t size) {
    return size * sizeof(T) < huge_page ? 0 : (size * sizeof(T) + huge_page - 1) / huge_page;
  }

  void construct(T*) {}

  bool operator==(const BufferAllocator&) const { return true; }
  bool operator!=(const BufferAllocator&) const { return false; }
};

// A vector of plain data whose new elements are not initialised.
template <class T>
using Buffer = std::vector<T, BufferAllocator<T>>;

// Concatenates the parts, and frees them as it goes.
template <class All, class T>
All joined(std::vector<std::vector<T>>& parts, ThreadPool& pool) {
  std::vector<std::size_t> starts{0};
  for (const auto& part : parts) starts.push_back(starts.back() + part.size());
  All all(starts.back());
  pool.for_each(
      static_cast<int>(parts.size()),
      [&](int k) {
        const std::vector<T> part = std::move(parts[k]);
        std::copy(part.begin(), part.end(), all.begin() + starts[k]);
      },
      16);
  return all;
}

}  // namespace sdot
