// The two loops of reading a mesh file that NumPy cannot do at once. They know no format.
#pragma once

#include <cstdint>
#include <string_view>
#include <utility>
#include <vector>

namespace sdot {

struct RowQuery {
  std::string_view keyword;  // the first word of the lines to read; if empty, all that have words
  std::size_t start;         // an offset in the text
  std::size_t max_rows;
  std::size_t max_width;    // further words of a row are passed over
  std::size_t max_numbers;  // in all rows; reading stops after the first number beyond it
  bool allows_slashes;      // whether "1/2/3" is the number 1, as in OBJ
};

struct TextRows {
  std::vector<double> numbers;
  std::vector<std::int32_t> widths;  // how many numbers each row has
  std::vector<std::int64_t> starts;  // where each row's line starts
  std::int64_t bad_row = -1;         // the first that ends early, at a word that is no number
  std::size_t end = 0;               // where reading stopped
};

// Lines end in LF or CR, unless a backslash continues them. A comment starts with #.
TextRows read_text_rows(std::string_view text, const RowQuery& query);

// The bytes of a list's length, or zero for a single item; and the bytes of an item.
using Field = std::pair<std::uint8_t, std::uint32_t>;

// Where each of so many binary records starts, and then where the last ends. There are fewer if the
// data ends before them.
std::vector<std::int64_t> find_records(std::string_view data, std::size_t start, std::size_t count,
                                       const std::vector<Field>& fields, bool is_big_endian);

}  // namespace sdot
