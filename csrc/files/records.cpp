#include "files/records.h"

#include <algorithm>
#include <charconv>
#include <cstdlib>
#include <limits>
#include <optional>
#include <string>

namespace sdot {
namespace {

bool ends_line(char c) { return c == '\n' || c == '\r'; }
bool is_space(char c) { return std::uint8_t(c) <= ' ' && !ends_line(c); }

// Returns where the number ends, which is `begin` if there is none.
const char* parse_number(const char* begin, const char* end, double& number) {
#ifdef __cpp_lib_to_chars
  const auto [last, error] = std::from_chars(begin, end, number);
  return error == std::errc() ? last : begin;
#else  // older libraries have it only for integers
  const std::string word(begin, std::find_if(begin, end, [](char c) { return c <= ' '; }));
  char* last;
  number = std::strtod(word.c_str(), &last);
  return begin + (last - word.c_str());
#endif
}

class Scanner {
 public:
  Scanner(std::string_view text, std::size_t start)
      : begin_(text.data()),
        end_(begin_ + text.size()),
        at_(begin_ + std::min(start, text.size())) {}

  std::size_t offset() const { return at_ - begin_; }
  bool is_done() const { return at_ == end_; }

  // Moves to the line's next word, if it has one.
  bool find_word() {
    for (;;) {
      at_ = std::find_if_not(at_, end_, is_space);
      if (is_done() || *at_ != '\\') return !is_done() && !ends_line(*at_) && *at_ != '#';
      const char* after = std::find_if_not(at_ + 1, end_, is_space);
      if (after == end_ || !ends_line(*after)) return true;
      at_ = std::find_if_not(after, end_, ends_line);
    }
  }

  // The keyword is in lower case, and the text may be in either.
  bool take_keyword(std::string_view keyword) {
    const auto matches = [](char lower, char c) { return lower == (c | 0x20); };
    if (std::size_t(end_ - at_) < keyword.size() ||
        !std::equal(keyword.begin(), keyword.end(), at_, matches) ||
        !ends_word(at_ + keyword.size()))
      return false;
    at_ += keyword.size();
    return true;
  }

  std::optional<double> take_number(bool allows_slashes) {
    const char* first = at_ + (*at_ == '+');
    double number;
    const char* last = parse_number(first, end_, number);
    if (last == first) return {};
    // Older programs on Windows print 1.#QNAN, 1.#IND and 1.#INF.
    const bool is_missing =
        end_ - last > 1 && last[-1] == '.' && last[0] == '#' && last[1] >= 'I' && last[1] <= 'S';
    if (is_missing) number = std::numeric_limits<double>::quiet_NaN(), ++last;
    if (is_missing || (allows_slashes && last != end_ && *last == '/'))
      while (!ends_word(last)) ++last;
    if (!ends_word(last)) return {};
    at_ = last;
    return number;
  }

  void next_line() { at_ = std::find_if_not(std::find_if(at_, end_, ends_line), end_, ends_line); }

 private:
  bool ends_word(const char* at) const {
    return at == end_ || is_space(*at) || ends_line(*at) || *at == '#' || *at == '\\';
  }

  const char *begin_, *end_, *at_;
};

}  // namespace

TextRows read_text_rows(std::string_view text, const RowQuery& query) {
  TextRows rows;
  Scanner scanner(text, query.start);
  const auto has_room = [&] { return rows.numbers.size() <= query.max_numbers; };
  for (; !scanner.is_done() && rows.widths.size() < query.max_rows && has_room();
       scanner.next_line()) {
    const std::size_t start = scanner.offset();
    if (!scanner.find_word() || !(query.keyword.empty() || scanner.take_keyword(query.keyword)))
      continue;
    std::size_t width = 0;
    for (; width < query.max_width && has_room() && scanner.find_word(); ++width) {
      const std::optional<double> number = scanner.take_number(query.allows_slashes);
      if (!number) {
        if (rows.bad_row < 0) rows.bad_row = rows.widths.size();
        break;
      }
      rows.numbers.push_back(*number);
    }
    rows.widths.push_back(std::int32_t(width));
    rows.starts.push_back(start);
  }
  rows.end = scanner.offset();
  return rows;
}

std::vector<std::int64_t> find_records(std::string_view data, std::size_t start, std::size_t count,
                                       const std::vector<Field>& fields, bool is_big_endian) {
  std::vector<std::int64_t> starts;
  for (std::size_t at = start; at <= data.size();) {
    starts.push_back(at);
    if (starts.size() > count) break;
    for (const auto& [length_size, item_size] : fields) {
      if (at + length_size > data.size()) return starts;
      std::uint64_t length = length_size == 0;
      for (int k = 0; k < length_size; ++k)
        length = length << 8 | std::uint8_t(data[at + (is_big_endian ? k : length_size - 1 - k)]);
      if (length > data.size()) return starts;
      at += length_size + length * item_size;
    }
  }
  return starts;
}

}  // namespace sdot
