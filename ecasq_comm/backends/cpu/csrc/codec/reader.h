// Takes fields off an untrusted frame.
#pragma once

#include <cstring>
#include <stdexcept>
#include <string>

#include "format.h"

namespace ecasq {

inline void require(bool condition, const char* otherwise) {
  if (!condition) throw std::invalid_argument(std::string("the frame is damaged: ") + otherwise);
}

inline int max_exponent(Dtype dtype) { return dtype == Dtype::kFloat64 ? 1200 : 200; }

struct Reader {
  const uint8_t *cursor, *end;

  const uint8_t* skip(size_t size) {
    require(size_t(end - cursor) >= size, "it ends early");
    return (cursor += size) - size;
  }

  template <class T>
  T take() {
    T value;
    std::memcpy(&value, skip(sizeof value), sizeof value);
    return value;
  }
};

}  // namespace ecasq
