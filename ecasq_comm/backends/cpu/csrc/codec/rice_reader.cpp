#include "rice_reader.h"

namespace ecasq {

RiceFrame::RiceFrame(const uint8_t* frame, size_t length, size_t blocks)
    : data(frame),
      size(length),
      header(Reader{frame, frame + length}.take<RiceHeader>()),
      generator(Generator::centred({header.low, header.high, header.flip != 0})) {
  Reader reader = {frame, frame + length};
  reader.skip(sizeof header);
  for (int i = 0; i < header.tables; ++i) {
    const RiceTable stored = reader.take<RiceTable>();
    Table& table = tables.emplace_back();
    table.cell = stored.cell, table.dither = float(stored.dither) * kDitherUnit;
    for (int s = -kListed; s <= kListed; ++s) table.levels[s + kListed] = level_of(stored, s);
  }
  directory_ = reader.skip(groups_of(blocks) * entry_bytes(size));
}

size_t RiceFrame::place_of(size_t group) const {
  const size_t width = entry_bytes(size);
  size_t place = 0;
  for (size_t i = 0; i < width; ++i) place |= size_t{directory_[group * width + i]} << 8 * i;
  return place;
}

void GroupReader::open(const RiceFrame& frame, size_t group, const int32_t* lengths, int blocks) {
  lengths_ = lengths, blocks_ = blocks;
  const size_t at = frame.place_of(group);
  require(at <= frame.size, "it ends early");
  static constexpr uint8_t kSilent[kHeadBytes + kSlack] = {};
  reader_ =
      at ? Reader{frame.data + at, frame.data + frame.size} : Reader{kSilent, kSilent + kHeadBytes};
  // Kernels read past the end of what they need, so the last groups are read from a padded copy.
  if (at && frame.size - at < sizeof last_bytes_) {
    const size_t left = std::min<size_t>(frame.size - at, kGroupBytes);
    std::fill_n(std::copy_n(reader_.cursor, left, last_bytes_), kSlack, 0);
    reader_ = {last_bytes_, last_bytes_ + left};
  }

  uint64_t word = 0;
  std::memcpy(&word, reader_.skip(kHeadBytes), kHeadBytes);
  const GroupHead head = bits_as<GroupHead>(word);
  offset = int(head.offset) - kOffsetBias, top = int(head.top) - kTopBias;
  escape_bits_ = int(head.escape_bits);
  const int choice_bits = int(head.choice_bits), mode_bits = int(head.mode_bits);
  const int width = choice_bits + mode_bits + int(head.dither >> 1);
  const uint8_t* descriptors = reader_.skip(size_t(bytes_for(blocks * width)));
  int most = 0;
  for (int place = 0; place < blocks; ++place) {
    const int fields = int(read_bits(descriptors, place * width, width));
    choices[place] = fields & ((1 << choice_bits) - 1);
    modes[place] = int(head.least_mode) + (fields >> choice_bits & ((1 << mode_bits) - 1));
    dithered[place] = (head.dither == 1) | (fields >> (choice_bits + mode_bits));
    most = std::max(most, modes[place]);
  }
  require(most <= kNan && escape_bits_ <= kMaxEscapeBits, "a group's head is not valid");
}

void GroupReader::unpack(Lookahead& ahead) {
  int count = 0, plane_bytes = 0;
  for (int place = 0; place < blocks_; ++place) {
    const int mode = modes[place], bits = mask_bits(mode, lengths_[place]);
    int sent = mode == kEmpty || mode == kNan ? 0 : lengths_[place];
    if (bits) {
      uint8_t* mask = masks_[place];
      std::memcpy(mask, reader_.skip(size_t(bytes_for(bits))), kBlock / 8);
      for (int end = bits; end < (mode == kQuads ? 1 + bits : kBlock); end = (end + 64) & ~7) {
        write_bits(mask, end, 0);
      }
      sent = kernels_.ones(mask, 0, bits) * (mode == kQuads ? 4 : 1);
    }
    count += counts_[place] = sent, plane_bytes += low_bits(mode) * bytes_for(sent);
  }
  planes_ = reader_.skip(size_t(plane_bytes));
  read_unary(count, ahead);
}

void GroupReader::read_unary(int count, Lookahead& ahead) {
  const int available = 8 * int(std::min<ptrdiff_t>(reader_.end - reader_.cursor, kUnaryBytes));
  int length = 0, escapes = 0;
  for (int plane = 0, going = count; going; ++plane) {
    require(plane <= kEscape, "a unary code does not end");
    require(length + going <= available, "it ends early");
    if (plane == kEscape) escapes = going;
    length += going;
    going = kernels_.ones(reader_.cursor, length - going, length);
  }
  require(length + escapes * escape_bits_ <= available, "it ends early");
  kernels_.from_unary(reader_.cursor, length, queue_, ahead);
  highs_ = queue_, escape_place_ = length;
}

void GroupReader::codes(int place, uint16_t* out) {
  const int mode = modes[place], count = counts_[place], k = low_bits(mode),
            stride = bytes_for(count);
  alignas(64) uint16_t less_one[kBlock + kSlack / 2];
  alignas(64) uint8_t all[kBlock];
  uint16_t* const sent = mode >= kNonzero ? less_one : out;
  const uint8_t* highs = highs_;
  if (mode == kQuads) {
    uint64_t mask;
    std::memcpy(&mask, masks_[place], sizeof mask);
    kernels_.restore_quads(highs_, mask, all), highs = all;
  }
  const bool escaped = kernels_.join(planes_, highs, k, stride, sent);
  planes_ += k * stride, highs_ += count;

  if (escaped) {
    uint8_t places[kBlock];
    const int escapes = kernels_.escapes(highs, mode == kQuads ? kBlock : count, places);
    for (int i = 0; i < escapes; ++i, escape_place_ += escape_bits_) {
      sent[places[i]] += uint16_t(read_bits(reader_.cursor, escape_place_, escape_bits_) << k);
    }
  }
  if (mode >= kNonzero) kernels_.restore_nonzero(less_one, masks_[place], out);
}

}  // namespace ecasq
