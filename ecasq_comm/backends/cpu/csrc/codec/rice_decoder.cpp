#include "rice_decoder.h"

#include <exception>
#include <mutex>

namespace ecasq {

template <class T>
void RiceDecoder::add_block(Worker& worker, size_t sender, size_t block, const T* before,
                            T* sum) const {
  GroupReader& reader = worker.reader;
  const RiceFrame& frame = frames_[sender];
  const int place = int(block % kGroup), mode = reader.modes[place], choice = reader.choices[place];
  const bool dithered = reader.dithered[place];
  if (mode == kNan || (mode == kEmpty && !dithered)) {
    if (mode == kNan || !before)
      return void(std::fill_n(sum, kBlock, mode == kNan ? the_nan<T>() : 0));
    if (before != sum) std::copy_n(before, kBlock, sum);
    return;
  }
  const uint16_t* codes = worker.codes;
  if (mode == kEmpty) {
    std::fill_n(worker.codes, kBlock, 0);
  } else if (int(sender) == kept_) {
    codes = out_.padded(block, worker.codes);
  } else {
    reader.codes(place, worker.codes);
  }

  const bool even = is_even(frame.header, choice);
  const RiceFrame::Table* table = even ? nullptr : &frame.tables[size_t(choice - 1)];
  const int index = even ? even_step(frame.header, reader.offset, reader.top, choice) : table->cell;
  require(std::abs(index >> 3) <= max_exponent(out_.dtype), "a scale is out of range");
  const Unit<T> unit(index, how_.weight);
  const Draws draws = worker.draws[place];
  if constexpr (std::is_same_v<T, float>) {
    if (even && unit.is_moderate()) {
      return kernels_.rice->add(codes, draws, dithered, unit.factor * unit.power, before, sum);
    }
  }
  alignas(64) int32_t levels[kBlock];
  if (even) {
    uint16_t copy[kBlock];  // the codes may lie in memory of another type
    std::memcpy(copy, codes, sizeof copy);
    for (int i = 0; i < kBlock; ++i) levels[i] = unfold(copy[i], word_of(draws, i));
  } else {
    kernels_.rice->levels_of(codes, *table, draws, levels);
  }
  const float dither = !dithered ? 0 : even ? 1 : table->dither;
  add_levels(kernels_, levels, draws, dither, unit, how_.saturate, before, sum);
}

// The running sums stay in cache, and only the last sender's turn writes the result.
template <class T>
void RiceDecoder::add_group(Worker& worker, T (&sums)[kGroup][kBlock], size_t group) const {
  const size_t first = group * kGroup, end = std::min(first + kGroup, out_.count);
  const bool halves = width_of(out_.dtype) == 2;
  worker.ahead.clear();
  out_.look_ahead(end, kGroup, worker.ahead);
  for (size_t sender = 0; sender < frames_.size() && end < out_.count; ++sender) {
    const RiceFrame& frame = frames_[sender];
    const size_t likely = int(sender) == kept_ ? 1 : frame.size * kGroup / out_.count;
    worker.ahead.add(frame.data + std::min(frame.place_of(group + 1), frame.size), likely);
  }
  for (size_t sender = 0; sender < frames_.size(); ++sender) {
    worker.reader.open(frames_[sender], group, out_.lengths + first, int(end - first));
    frames_[sender].generator.of_blocks(first, worker.draws);
    if (int(sender) != kept_) worker.reader.unpack(worker.ahead);
    for (size_t block = first; block < end; ++block) {
      worker.ahead.fetch();
      T* const running = sums[block - first];
      const T* before = sender ? running : how_.first ? nullptr : out_.padded(block, running);
      const bool last = sender + 1 == frames_.size();
      const bool direct = last && !halves && out_.lengths[block] == kBlock;
      add_block(worker, sender, block, before, direct ? out_.at<T>(block) : running);
      worker.ahead.fetch();
      if (!last || direct) continue;
      if constexpr (std::is_same_v<T, float>) {
        if (halves) downcast_block(kernels_, running, *downcast_, how_.saturate, out_, block);
      }
      if (!halves) out_.write_back(block, running);
    }
  }
}

void RiceDecoder::add(const std::vector<const uint8_t*>& frames, size_t size, const Blocks& out,
                      Sum how, int kept, int threads) {
  if (frames.empty() || (!how.first && (kept >= 0 || width_of(out.dtype) == 2))) {
    throw std::invalid_argument("only fp32 or fp64 sums can be added to");
  }
  frames_.clear();
  for (const uint8_t* frame : frames) frames_.emplace_back(frame, size, out.count);
  const Generator downcast = Generator::for_downcast(frames_[0].header.prefix.key);
  out_ = out, how_ = how, kept_ = kept, downcast_ = &downcast;

  constexpr size_t kRange = 32;  // groups for a thread at a time
  const size_t groups = groups_of(out.count), ranges = (groups + kRange - 1) / kRange;
  threads = int(std::clamp<size_t>(ranges / 3, 1, size_t(std::max(threads, 1))));
  while (workers_.size() < size_t(threads)) workers_.emplace_back(new Worker(*kernels_.rice));
  std::mutex mutex;
  std::exception_ptr fault;
  parallel_for(ranges, threads, [&](size_t range, int index) {
    Worker& worker = *workers_[index];
    try {
      for (size_t group = range * kRange; group < std::min(groups, (range + 1) * kRange); ++group) {
        out.dtype == Dtype::kFloat64 ? add_group(worker, worker.doubles, group)
                                     : add_group(worker, worker.floats, group);
      }
    } catch (const std::invalid_argument&) {
      const std::lock_guard lock(mutex);
      fault = std::current_exception();
    }
  });
  if (fault) std::rethrow_exception(fault);
}

}  // namespace ecasq
