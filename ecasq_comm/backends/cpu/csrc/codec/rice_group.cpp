#include "rice_group.h"

namespace ecasq {
namespace {

constexpr int kTablesUpTo = 4;

// As frexp gives it, of a positive number.
int exponent_of(double x) {
  const int field = int(bits_as<uint64_t>(x) >> 52);
  return field ? field - 1022 : std::ilogb(x) + 1;
}

}  // namespace

Uneven::Uneven(const RiceTable& listed) : table(listed) {
  rounding.lowest = level_of(table, -kListed), rounding.highest = level_of(table, kListed);
  rounding.dither = float(table.dither) * kDitherUnit * 0x1p-32f;
  for (int symbol = -kListed; symbol <= kListed; ++symbol) {
    const int level = level_of(table, symbol), gap = level_of(table, symbol + 1) - level;
    std::fill_n(rounding.below + kTableCells + level, symbol < kListed ? gap : 1,
                level * 65536 + gap * 256 + (symbol & 255));
  }
}

Load GroupWriter::scan(const RiceJob& job, size_t group, size_t next, const uint8_t* out) {
  const Blocks& part = job.part;
  job_ = &job, first_ = group * kGroup;
  ahead_.clear();
  ahead_.add(out, size_t(planes_size_ + unary_size_));  // about as much as the last group took
  part.look_ahead(next * kGroup, kGroup, ahead_);
  blocks_ = int(std::min<size_t>(kGroup, part.count - first_)), values = 0, silent_ = true;
  Load load = {1, 0, 0};
  for (int place = 0; place < blocks_; ++place) {
    const int length = part.lengths[first_ + place];
    Scale& scale = scales_[place];
    ahead_.fetch();
    if (part.dtype == Dtype::kFloat64) {
      double spare[kBlock];
      scale = scale_of(part.padded(first_ + place, spare), length, kernels_);
    } else {
      floats_[place] = part.floats(first_ + place, kernels_, spare_[place]);
      scale = scale_of(floats_[place], length, kernels_);
    }
    load.add(scale.coded(), scale.mean, length, job.header.step, job.cap);
    values += length, silent_ &= scale.peak == 0;
  }
  return load;
}

// Sets each block's choice of levels, and returns the top octave.
int GroupWriter::choose(int offset) {
  const RiceHeader& header = job_->header;
  constexpr int kNone = -(1 << 20);
  int octaves[kGroup], top = kNone;
  for (int place = 0; place < blocks_; ++place) {
    const Scale& scale = scales_[place];
    choices_[place] = 0, octaves[place] = kNone;
    if (!scale.coded()) continue;
    const int finest = 8 * (exponent_of(scale.peak) - 15) + 1;
    int choice = 0;
    for (const auto& [kind, coarse, fine] : job_->uneven) {
      if (kind == scale.kind() && offset <= kTablesUpTo) choice = offset < 0 ? fine : coarse;
    }
    const int step = std::max(base_step(scale.mean, header.step, job_->cap), finest - offset);
    if (choice && job_->tables[choice - 1].table.cell + 15 >= finest) {
      choices_[place] = choice;
    } else {
      octaves[place] = step != header.step ? (step - header.phase + 7) >> 3 : kNone;
      top = std::max(top, octaves[place]);
    }
  }
  for (int place = 0; place < blocks_; ++place) {
    if (octaves[place] != kNone) choices_[place] = 1 + header.tables + top - octaves[place];
  }
  return top == kNone ? 0 : top;
}

// Values that are in units of the step index `unit` once multiplied by `scale`.
const float* GroupWriter::in_steps(int place, int unit, float& scale) {
  if (job_->part.dtype != Dtype::kFloat64 && std::abs(unit) <= 8 * 120) {
    return scale = reciprocal(unit), floats_[place];
  }
  const int exponent = scales_[place].exponent();
  Normalizer normalizer(job_->part, kernels_, exponent);
  std::copy_n(normalizer.values(first_ + place), kBlock, normalized_);
  return scale = normalizer.scale() * reciprocal(unit - 8 * exponent), normalized_;
}

// Returns the block's unit, as a step index.
int GroupWriter::round(int place, int step, Draws draws) {
  const bool even = is_even(job_->header, choices_[place]);
  const Uneven* uneven = even ? nullptr : &job_->tables[size_t(choices_[place] - 1)];
  const int unit = even ? step : uneven->table.cell, length = job_->part.lengths[first_ + place];
  float scale;
  const float* x = in_steps(place, unit, scale);
  rounded_[place] =
      even ? rice_.round(x, scale, draws, codes_[place])
           : rice_.round_to_table(x, length, scale, uneven->rounding, draws, codes_[place]);
  return unit;
}

// Decides whether a rounded block is dithered, and counts its error.
void GroupWriter::assess(int place, int unit, bool even) {
  const int length = job_->part.lengths[first_ + place];
  double variance = rounded_[place].variance;
  if (even) {
    variance = length == kBlock ? variance * (kBlock / kProbed)
                                : variance * length / std::min(length, kProbed);
    dithered_[place] = (12 * variance > length) & !scales_[place].zeros;
    variance = scales_[place].zeros ? variance : std::min(variance, length * (1.0 / 12));
  }
  error += variance * squared_unit(unit), energy += rounded_[place].energy * squared_unit(unit);
}

// Appends the block's mask, its low planes, its high parts and its escapes.
void GroupWriter::lay_out(int place) {
  const Sent& sent = sent_[place];
  const int mode = sent.mode, k = low_bits(mode), stride = bytes_for(sent.count);
  std::memcpy(masks_ + masks_size_, sent.mask, sizeof sent.mask);
  masks_size_ += bytes_for(mask_bits(mode, job_->part.lengths[first_ + place]));

  uint8_t* const highs = queue_ + queued_;
  if (rice_.split(sent.codes, k, stride, planes_ + planes_size_, highs)) {
    uint8_t places[kBlock];
    const int count = rice_.escapes(highs, kBlock, places);
    for (int i = 0; i < count; ++i) {
      rests_[escapes_++] = uint16_t((sent.codes[places[i]] >> k) - kEscape);
    }
  }
  if (mode == kQuads) {
    uint64_t mask;
    std::memcpy(&mask, sent.mask, sizeof mask);
    rice_.keep_quads(highs, mask);
  }
  planes_size_ += k * stride, queued_ += sent.count;
}

void GroupWriter::write_unary() {
  int bits = rice_.to_unary(queue_, queued_, unary_, ahead_);
  escape_bits_ =
      bit_length(std::accumulate(rests_, rests_ + escapes_, 0u, std::bit_or<unsigned>()));
  for (int i = 0; i < escapes_; ++i, bits += escape_bits_) write_bits(unary_, bits, rests_[i]);
  unary_size_ = bytes_for(bits);
}

void GroupWriter::write_head(int offset, int top) {
  int least = kNan, most = 0, choices = 0, dithered = 0;
  for (int place = 0; place < blocks_; ++place) {
    least = std::min(least, modes_[place]), most = std::max(most, modes_[place]);
    choices |= choices_[place], dithered += dithered_[place];
  }
  const int choice_bits = bit_length(unsigned(choices)),
            mode_bits = bit_length(unsigned(most - least));
  const int dither = dithered == blocks_ ? 1 : 2 * (dithered > 0);
  GroupHead head = bits_as<GroupHead>(uint64_t{0});
  head.offset = unsigned(offset + kOffsetBias), head.top = unsigned(top + kTopBias);
  head.choice_bits = unsigned(choice_bits), head.mode_bits = unsigned(mode_bits);
  head.least_mode = unsigned(least), head.dither = unsigned(dither);
  head.escape_bits = unsigned(escape_bits_);
  std::memcpy(head_, &head, sizeof head);

  // Two descriptors at a time, as each write waits for the one before.
  const int width = choice_bits + mode_bits + (dither >> 1);
  const auto descriptor = [&](int place) -> uint64_t {
    if (place == blocks_) return 0;
    const int flag = dithered_[place] & dither >> 1;
    return unsigned(choices_[place] | (modes_[place] - least + (flag << mode_bits)) << choice_bits);
  };
  for (int place = 0; place < blocks_; place += 2) {
    write_bits(head_ + kHeadBytes, place * width,
               descriptor(place) | descriptor(place + 1) << width);
  }
  head_size_ = kHeadBytes + bytes_for(blocks_ * width);
}

int GroupWriter::code(int offset, const Generator& generator) {
  head_size_ = masks_size_ = planes_size_ = unary_size_ = queued_ = escapes_ = 0;
  error = energy = 0;
  if (silent_) return 0;
  const int top = choose(offset);
  // One loop for each stage, so that no block waits for the result of its own last one.
  Draws draws[kGroup];
  int units[kGroup];
  generator.of_blocks(first_, draws);
  for (int place = 0; place < blocks_; ++place) {
    const Scale& scale = scales_[place];
    modes_[place] = scale.peak == 0 ? kEmpty : kNan, dithered_[place] = scale.coded();
    if (!scale.coded()) continue;
    ahead_.fetch();
    units[place] =
        round(place, even_step(job_->header, offset, top, choices_[place]), draws[place]);
  }
  for (int place = 0; place < blocks_; ++place) {
    if (!scales_[place].coded()) continue;
    const bool even = is_even(job_->header, choices_[place]);
    assess(place, units[place], even);
    const int step = even ? units[place] : units[place] - kCell;
    const int guess = std::clamp((scales_[place].mean - step + 9) >> 3, 0, kMaxK);
    choose_mode(rice_, codes_[place], job_->part.lengths[first_ + place], guess, sent_[place]);
    modes_[place] = sent_[place].mode;
  }
  for (int place = 0; place < blocks_; ++place) {
    ahead_.fetch();
    if (modes_[place] != kEmpty && modes_[place] != kNan) lay_out(place);
  }
  write_unary();
  write_head(offset, top);
  return head_size_ + masks_size_ + planes_size_ + unary_size_;
}

void GroupWriter::emit(uint8_t* out) const {
  out = std::copy_n(masks_, masks_size_, std::copy_n(head_, head_size_, out));
  std::copy_n(unary_, unary_size_, std::copy_n(planes_, planes_size_, out));
}

void GroupWriter::keep_codes() const {
  const Blocks& part = job_->part;
  for (int place = 0; place < blocks_; ++place) {
    if (!scales_[place].coded()) continue;
    std::memcpy(part.at<void>(first_ + place), codes_[place],
                2 * size_t(part.lengths[first_ + place]));
  }
}

}  // namespace ecasq
