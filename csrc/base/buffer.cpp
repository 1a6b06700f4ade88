#include "base/buffer.h"

#include <array>

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace sdot {
namespace {

// Each step of a training loop wants the blocks that the last one freed, and fresh pages would add
// a tenth to it. So small blocks are kept, up to 256 MB: enough for the trees of a batch of meshes.
// There is no lock for a fork to inherit.
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t most_pages = 0;
#else
constexpr std::size_t most_pages = 5;
#endif
constexpr std::size_t most_spare_pages = 122;
std::array<std::array<std::atomic<void*>, 32>, most_pages + 1> spares{};
std::atomic<std::size_t> spare_pages = 0;

}  // namespace

void* take_pages(std::size_t pages) {
  if (pages <= most_pages)
    for (auto& spare : spares[pages])
      if (void* const memory = spare.exchange(nullptr)) return spare_pages -= pages, memory;
  void* const memory = std::aligned_alloc(huge_page, pages * huge_page);
#ifdef MADV_HUGEPAGE
  if (memory) madvise(memory, pages * huge_page, MADV_HUGEPAGE);
#endif
  return memory;
}

void return_pages(void* memory, std::size_t pages) {
  if ((spare_pages += pages) <= most_spare_pages && pages <= most_pages)
    for (auto& spare : spares[pages])
      if (void* none = nullptr; spare.compare_exchange_strong(none, memory)) return;
  spare_pages -= pages;
  std::free(memory);
}

void return_freed_memory() {
  for (std::size_t pages = 1; pages <= most_pages; ++pages)
    for (auto& spare : spares[pages])
      if (void* const memory = spare.exchange(nullptr)) spare_pages -= pages, std::free(memory);
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace sdot
