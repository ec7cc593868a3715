// The shrinking planes of a group, as a queue. A number at its head writes a 0 and is finished, or
// writes a 1 and joins the tail less one. The bits then come out plane after plane, and the work is
// in proportion to their number, however long the longest code is.

constexpr int kFetchEvery = 256;  // places of the queue

int to_unary(uint8_t* queue, int count, uint8_t* bits, Lookahead& ahead) {
  const uint8_t* head = queue;
  uint8_t* tail = queue + count;
  for (; tail - head >= kBytes; head += kBytes, bits += sizeof(Mask)) {
    if ((head - queue) % kFetchEvery == 0) ahead.fetch();
    const Mask going = top_of_each(load<B>(head) + 127);
    store(bits, going);
#pragma GCC unroll 4
    for (int i = 0; i < kBytes; i += 8) {
      const uint8_t mask = uint8_t(going >> i);
      compress8(head + i, mask, -1, tail);
      tail += count_ones(mask);
    }
  }
  while (head < tail) {
    unsigned byte = 0;
    for (int bit = 0; bit < 8 && head < tail; ++bit) {
      const uint8_t number = *head++;
      byte |= unsigned(number != 0) << bit;
      *tail = uint8_t(number - 1), tail += number != 0;
    }
    *bits++ = uint8_t(byte);
  }
  return int(head - queue);
}

// Runs the queue backwards: a number is 0, or one more than what it became at the tail.
void from_unary(const uint8_t* bits, int length, uint8_t* queue, Lookahead& ahead) {
  const uint8_t* tail = queue + length;
  ptrdiff_t head = length;
  queue[length] = 0;
  // Eight go at once only where none of them depends on another.
  while (head > 0 && (head % 8 || tail - queue - head < 8)) {
    --head;
    const int going = bits[head / 8] >> head % 8 & 1;
    tail -= going;
    queue[head] = uint8_t((*tail + 1) & -going);
  }
  const auto expand = [&](ptrdiff_t byte) {
    const size_t mask = bits[byte];
    tail -= count_ones(mask);
    expand8(tail, mask, 1, queue + 8 * byte);
  };
  ptrdiff_t byte = head / 8;
  while (byte % (kFetchEvery / 8)) expand(--byte);
  while (byte) {
    ahead.fetch();
#pragma GCC unroll 32
    for (int i = 0; i < kFetchEvery / 8; ++i) expand(--byte);
  }
}

// One loop takes them all, as each loop of unknown length costs a mispredicted branch.
int escapes(const uint8_t* highs, int count, uint8_t* places) {
  Mask masks[kByteVectors];
  unsigned any = 0;
#pragma GCC unroll 16
  for (int v = 0; v < kByteVectors; ++v) {
    masks[v] = top_of_each(B(load<B>(highs + v * kBytes) == kEscape));
    any |= unsigned(masks[v] != 0) << v;
  }
  int found = 0;
  while (any) {
    const int v = __builtin_ctz(any), place = v * kBytes + __builtin_ctz(masks[v]);
    places[found] = uint8_t(place), found += place < count;
    masks[v] &= Mask(masks[v] - 1), any ^= unsigned(masks[v] == 0) << v;
  }
  return found;
}

int ones(const uint8_t* bits, int begin, int end) {
  const auto below = [&](int place) {
    return count_ones(load<uint64_t>(bits + place / 64 * 8) & ((uint64_t{1} << place % 64) - 1));
  };
  int count = below(end) - below(begin);
  for (int word = begin / 64; word < end / 64; ++word)
    count += count_ones(load<uint64_t>(bits + 8 * word));
  return count;
}
