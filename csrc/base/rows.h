// A short list for each site, which threads rewrite again and again. Vectors would cost a call to
// the allocator each, and leave their memory in scraps that no large array could use.
#pragma once

#include <mutex>

#include "base/buffer.h"

namespace sdot {

template <class T>
class Rows {
 public:
  class Row {
   public:
    const T* begin() const { return first_; }
    const T* end() const { return first_ + size_; }
    int size() const { return size_; }
    const T& operator[](int k) const { return first_[k]; }

   private:
    friend class Rows;
    T* first_ = nullptr;
    int size_ = 0, room_ = 0;
  };

  explicit Rows(int size) : blocks_(block_count(size)) {}

  // Rows are empty at first.
  Row operator[](int i) const {
    const Block& block = blocks_[i / block_size];
    return block.rows ? block.rows[i % block_size] : Row{};
  }

  // Threads may assign different rows at once, if none reads.
  void assign(int i, const std::vector<T>& items) {
    Block& block = blocks_[i / block_size];
    const int size = static_cast<int>(items.size());
    std::unique_lock lock(block.mutex);
    if (!block.rows) block.rows = std::make_unique<Row[]>(block_size);
    Row& row = block.rows[i % block_size];
    if (row.room_ < size) row.first_ = block.take(row.room_ = size + row.room_ / 4);
    lock.unlock();
    row.size_ = size, std::copy(items.begin(), items.end(), row.first_);
  }

  // Frees all blocks of rows that start in this range.
  void release(int begin, int end) {
    for (int k = block_count(begin); k < block_count(end); ++k)
      blocks_[k].rows.reset(), blocks_[k].chunks.clear(), blocks_[k].left = 0;
  }

 private:
  struct alignas(64) Block {
    T* take(int size) {
      if (left < size) chunks.emplace_back(left = std::max(size, block_size / 2));
      return chunks.back().data() + (left -= size);
    }

    std::mutex mutex;
    std::unique_ptr<Row[]> rows;
    std::vector<Buffer<T>> chunks;
    int left = 0;  // in the last chunk
  };

  std::vector<Block> blocks_;
};

}  // namespace sdot
