#include "rans_encoder.h"

#include <condition_variable>
#include <mutex>

#include "parallel.h"

namespace ecasq {
namespace {

template <class T>
void append(std::vector<uint8_t>& bytes, const T& value) {
  bytes.resize(bytes.size() + sizeof value);
  std::memcpy(bytes.data() + bytes.size() - sizeof value, &value, sizeof value);
}

void index_by_cell(const RansTable& table, EncodeTable& out) {
  out.cells_per_unit = reciprocal(table.step + kCell);
  out.contexts = table.contexts, out.dither = float(table.dither) * kDitherUnit * 0x1p-32f;
  // Cells outside the table are reached only if the values change under us. Keep them harmless.
  std::fill_n(out.cells, 256 * table.contexts, CellEntry{1, 1, 1, 1, 0});
  out.small = table.count <= 64 && table.contexts == 1;
  std::fill_n(out.places, 256, 0);
  for (int context = 0; context < table.contexts; ++context) {
    const uint16_t* frequencies = table.frequencies[context];
    unsigned start = 0;
    for (int k = 0; k < table.count; ++k) {
      const int next = std::min(k + 1, table.count - 1), lower = table.symbols[k];
      const int gap = std::max(table.symbols[next] - lower, 1);
      start += frequencies[k];
      const CellEntry entry = {frequencies[k], frequencies[next], uint8_t(gap), uint16_t(start),
                               int8_t(lower)};
      for (int cell = lower; cell < lower + gap; ++cell) {
        out.cells[256 * context + (cell & 255)] = entry, out.places[cell & 255] = uint8_t(k);
      }
      for (int half = 0; half < 2 && out.small; ++half) {
        out.words[half][k] = uint32_t(bits_as<uint64_t>(entry) >> 32 * half);
      }
    }
  }
}

void append_entries(std::vector<uint8_t>& bytes, const RansTable& table) {
  for (int context = 0; context < table.contexts; ++context) {
    for (int k = 0; k < table.count; ++k) {
      const int gap = k && !context ? table.symbols[k] - table.symbols[k - 1] : 1;
      append(bytes, uint16_t(table.frequencies[context][k] | (gap - 1) << kPrecision));
    }
  }
}

double drain(float (&sums)[16]) {
  double total = 0;
  for (float& sum : sums) total += sum, sum = 0;
  return total;
}

}  // namespace

// The frame has only the classes that occur in it, and numbers them afresh.
void RansEncoder::write_preamble(BucketQuantizer& quantizer, const int32_t* members,
                                 const Plan& plan) {
  const std::vector<uint8_t>& sampled = quantizer.histograms.codes;
  uint8_t code_of[kFirstClass + kMaxClasses] = {};
  for (size_t b = 0; b < part_.count; ++b) code_of[sampled.at(size_t(members[b]))] = 1;
  code_of[kZeroBlock] = kZeroBlock, code_of[kNanBlock] = kNanBlock;
  const size_t classes = std::count(code_of + kFirstClass, std::end(code_of), 1);
  preamble_.assign(sizeof header_ + classes * sizeof(ClassEntry), 0);
  if (tables_.size() < 2 * classes) tables_.resize(2 * classes);

  for (size_t index = 0; index < quantizer.histograms.classes.size(); ++index) {
    if (!code_of[kFirstClass + index]) continue;
    const int c = header_.classes++;
    const ScaleClass& scale_class = quantizer.histograms.classes[index];
    code_of[kFirstClass + index] = uint8_t(kFirstClass + c);
    entries_[c] = {int16_t(scale_class.exponent), {}};
    for (int fine = 0; fine < 1 + (plan.fine.at(index) != plan.coarse.at(index)); ++fine) {
      const Levels levels = quantizer.design(index, (fine ? plan.fine : plan.coarse)[index]).levels;
      RansTable table;
      tabulate(scale_class, levels, quantizer.policy, table);
      entries_[c].tables[fine] = {int8_t(table.step), table.symbols[0], uint8_t(table.count),
                                  uint8_t(table.dither), table.contexts > 1};
      append_entries(preamble_, table);
      index_by_cell(table, tables_[2 * c + fine]);
    }
  }
  std::memcpy(preamble_.data(), &header_, sizeof header_);
  std::memcpy(preamble_.data() + sizeof header_, entries_, classes * sizeof(ClassEntry));
  if (preamble_.size() % 4) append(preamble_, uint16_t{0});

  codes_.resize(part_.count);
  const int width = code_width(header_.classes);
  for (size_t b = 0; b < part_.count;) {
    uint32_t word = 0;
    for (int shift = 0; shift + width <= 32 && b < part_.count; shift += width, ++b) {
      word |= uint32_t(codes_[b] = code_of[sampled[members[b]]]) << shift;
    }
    append(preamble_, word);
  }
  schedule_.sort(codes_, header_.classes);
  schedule_.share(header_, entries_);
}

// Writes downward from `top`, last block first, as rANS decodes in the opposite order.
Written RansEncoder::encode_chunk(size_t begin, size_t end, const Generator& generator,
                                  uint16_t* top) const {
  EncodeLanes lanes = {{}, {}, {}, top, header_.lanes};
  std::fill_n(lanes.states, lanes.lanes, kStateFloor);
  Written written = {};
  for (size_t i = end; i > begin;) {
    const int index = schedule_.tables[i - 1];
    const ClassEntry& entry = entries_[index / 2];
    Normalizer normalizer(part_, kernels_, entry.exponent);
    for (; i > begin && schedule_.tables[i - 1] == index; --i) {
      const uint32_t block = schedule_.order[i - 1], later = schedule_.order[i < 3 ? 0 : i - 3];
      kernels_.encode(normalizer.values(block), round_up(part_.lengths[block], lanes.lanes),
                      normalizer.scale(), tables_[index], generator.of(block), lanes,
                      part_.at<void>(later));
    }
    const double unit = squared_unit(8 * entry.exponent + entry.tables[index % 2].step + kCell);
    written.error += drain(lanes.error) * unit, written.energy += drain(lanes.energy) * unit;
  }
  lanes.cursor -= 2 * lanes.lanes;
  std::memcpy(lanes.cursor, lanes.states, 4 * size_t(lanes.lanes));
  written.size = 2 * size_t(top - lanes.cursor);
  return written;
}

Written RansEncoder::write(BucketQuantizer& quantizer, const Blocks& part, const int32_t* members,
                           const Plan& plan, uint16_t chunk_blocks, const Frame& target,
                           int threads) {
  if (!chunk_blocks) throw std::invalid_argument("a chunk must hold a block");
  uint8_t* const frame = target.data;
  const size_t size = target.size;
  const Noise noise = target.noise;
  part_ = part;
  header_ = {{kFormatVersion, kRans, target.layout, target.key},
             noise.low,
             noise.high,
             plan.weight,
             chunk_blocks,
             0,
             uint8_t(quantizer.policy.lanes),
             noise.flip,
             0};
  const DefaultFloatMode mode;
  write_preamble(quantizer, members, plan);
  const size_t active = schedule_.order.size(), chunks = schedule_.chunks(header_);
  const size_t directory = preamble_.size(), payload = directory + 4 * chunks;
  preamble_.resize(payload);

  // Only the part that a chunk fills is ever touched.
  const size_t words =
      std::min<size_t>(active, chunk_blocks) * kBlockWords + 2 * kMaxLanes + kStreamSlack;
  if (words > stream_words_) streams_.clear(), stream_words_ = words;
  threads = int(std::clamp<size_t>(active / chunk_blocks, 1, size_t(std::max(threads, 1))));
  while (streams_.size() < size_t(threads)) streams_.emplace_back(new uint16_t[stream_words_]);

  const Generator generator = Generator::centred(target.noise);
  Written total = {payload, 0, 0, 0};
  std::mutex mutex;
  std::condition_variable turn;
  size_t placed = 0;
  parallel_for(chunks, threads, [&](size_t chunk, int worker) {
    const size_t begin = chunk * chunk_blocks, end = std::min(active, begin + chunk_blocks);
    uint16_t* top = streams_[worker].get() + stream_words_;
    const Written written = encode_chunk(begin, end, generator, top);

    std::unique_lock lock(mutex);  // a chunk's place is known once all before it have theirs
    turn.wait(lock, [&] { return placed == chunk; });
    const size_t start = total.size;
    total.size += written.size, total.error += written.error, total.energy += written.energy;
    const uint32_t chunk_end = uint32_t((total.size - payload) / 2);
    std::memcpy(preamble_.data() + directory + 4 * chunk, &chunk_end, 4);
    ++placed;
    lock.unlock();
    turn.notify_all();
    if (start + written.size <= size)
      std::memcpy(frame + start, top - written.size / 2, written.size);
  });
  if (total.size <= size) {
    std::memcpy(frame, preamble_.data(), payload);
    std::memset(frame + total.size, 0, size - total.size);
  }
  return total;
}

}  // namespace ecasq
