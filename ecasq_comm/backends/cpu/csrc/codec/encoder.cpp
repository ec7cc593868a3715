#include "encoder.h"

#include <condition_variable>
#include <mutex>

#include "parallel.h"

namespace ecasq {
namespace {

constexpr int kStatsExponent = 450;  // STATS_EXPONENT of backends/interface.py

template <class T>
void append(std::vector<uint8_t>& bytes, const T& value) {
  bytes.resize(bytes.size() + sizeof value);
  std::memcpy(bytes.data() + bytes.size() - sizeof value, &value, sizeof value);
}

void index_by_cell(const Table& table, EncodeTable& out) {
  out.cells_per_unit = 1.0f / cell_size(table.rung);
  // Cells outside the table are reached only if the values change under us. Keep them harmless.
  std::fill_n(out.cells, 256, CellEntry{1, 1, 1, 1, 0});
  out.small = table.count <= 64;
  std::fill_n(out.places, 256, 0);
  unsigned start = 0;
  for (int k = 0; k < table.count; ++k) {
    const int next = std::min(k + 1, table.count - 1), lower = table.symbols[k];
    const int gap = std::max(table.symbols[next] - lower, 1);
    start += table.frequencies[k];
    const CellEntry entry = {table.frequencies[k], table.frequencies[next], uint8_t(gap),
                             uint16_t(start), int8_t(lower)};
    for (int cell = lower; cell < lower + gap; ++cell) {
      out.cells[cell & 255] = entry, out.places[cell & 255] = uint8_t(k);
    }
    for (int half = 0; half < 2 && out.small; ++half) {
      out.words[half][k] = uint32_t(bits_as<uint64_t>(entry) >> 32 * half);
    }
  }
}

double drain(float (&sums)[16]) {
  double total = 0;
  for (float& sum : sums) total += sum, sum = 0;
  return total;
}

}  // namespace

const Survey& Encoder::survey(const Blocks& blocks, int lanes, int max_classes, bool refine,
                              uint32_t key, int threads) {
  if ((lanes != 16 && lanes != kMaxLanes) || max_classes < 1 || max_classes > kMaxClasses) {
    throw std::invalid_argument("the number of lanes or of classes is out of range");
  }
  blocks_ = blocks, lanes_ = lanes, refine_ = refine, key_ = key;
  for (auto& designs : designs_) designs.clear();
  survey_.take(blocks, kernels_, lanes, max_classes, key, threads);
  return survey_;
}

const Design& Encoder::price(size_t index, int rung) {
  if (index >= survey_.classes.size() || rung < kMinRung || rung > kMaxRung) {
    throw std::invalid_argument("a class or a rung is out of range");
  }
  for (const Design& known : designs_[index]) {
    if (known.table.rung == rung) return known;
  }
  const DefaultFloatMode mode;
  return designs_[index].emplace_back(design(survey_.classes[index], rung, refine_, kernels_));
}

void Encoder::write_preamble(const Plan& plan, const Header& header) {
  ClassEntry entries[kMaxClasses] = {};
  preamble_.assign(sizeof header + header.classes * sizeof(ClassEntry), 0);
  tables_.resize(2 * header.classes);
  keeping_ = plan.keep != 0 && blocks_.dtype == Dtype::kFloat32;
  for (size_t c = 0; c < header.classes; ++c) {
    entries[c].exponent = int16_t(survey_.classes[c].exponent);
    for (int fine = 0; fine < 1 + (plan.fine.at(c) != plan.coarse.at(c)); ++fine) {
      const Table& table = price(c, fine ? plan.fine[c] : plan.coarse[c]).table;
      entries[c].tables[fine] = {int8_t(table.rung), table.symbols[0], uint8_t(table.count)};
      for (int k = 0; k < table.count; ++k) {
        const int gap = k ? table.symbols[k] - table.symbols[k - 1] : 1;
        append(preamble_, uint16_t(table.frequencies[k] | (gap - 1) << kPrecision));
      }
      index_by_cell(table, tables_[2 * c + fine]);
      const CellValue<float> cell(entries[c].exponent, table.rung, plan.keep);
      keeping_ &= is_moderate(tables_[2 * c + fine].cell_value = cell.factor * cell.power);
    }
  }
  std::memcpy(preamble_.data(), &header, sizeof header);
  std::memcpy(preamble_.data() + sizeof header, entries, header.classes * sizeof(ClassEntry));
  if (preamble_.size() % 4) append(preamble_, uint16_t{0});

  const int width = code_width(header.classes);
  for (size_t b = 0; b < blocks_.count;) {
    uint32_t word = 0;
    for (int shift = 0; shift + width <= 32 && b < blocks_.count; shift += width) {
      word |= uint32_t(survey_.codes[b++]) << shift;
    }
    append(preamble_, word);
  }
  survey_.schedule.share(header, entries);
}

// Writes downward from `top`, last block first, as rANS decodes in the opposite order.
Written Encoder::encode_chunk(size_t begin, size_t end, const Generator& generator,
                              uint16_t* top) const {
  const Schedule& schedule = survey_.schedule;
  EncodeLanes lanes = {{}, {}, {}, top, lanes_};
  std::fill_n(lanes.states, lanes_, kStateFloor);
  Written written = {};
  alignas(64) float spare[kBlock];
  for (size_t i = end; i > begin;) {
    const int index = schedule.tables[i - 1], exponent = survey_.classes[index / 2].exponent;
    const EncodeTable& table = tables_[index];
    Normalizer normalizer(blocks_, kernels_, exponent);
    for (; i > begin && schedule.tables[i - 1] == index; --i) {
      const uint32_t block = schedule.order[i - 1], later = schedule.order[i < 3 ? 0 : i - 3];
      float* kept = keeping_ ? blocks_.padded(block, spare) : nullptr;
      kernels_.encode(normalizer.values(block), round_up(blocks_.lengths[block], lanes_),
                      normalizer.scale(), table, generator.of(block), lanes,
                      blocks_.at<void>(later), kept);
      if (kept) blocks_.write_back(block, kept);
    }
    const double cell = std::ldexp(1.0 / table.cells_per_unit,
                                   std::clamp(exponent, -kStatsExponent, kStatsExponent));
    written.error += drain(lanes.error) * cell * cell;
    written.energy += drain(lanes.energy) * cell * cell;
  }
  lanes.cursor -= 2 * lanes_;
  std::memcpy(lanes.cursor, lanes.states, 4 * size_t(lanes_));
  written.size = 2 * size_t(top - lanes.cursor);
  return written;
}

Written Encoder::write(const Plan& plan, Noise noise, uint8_t* frame, size_t size, int threads) {
  if (!plan.chunk_blocks) throw std::invalid_argument("a chunk must hold a block");
  const Header header = {kFormatVersion,   0,    uint8_t(survey_.classes.size()),
                         uint8_t(lanes_),  key_, plan.weight,
                         plan.chunk_blocks};
  const DefaultFloatMode mode;
  write_preamble(plan, header);
  const size_t active = survey_.schedule.order.size(), chunks = survey_.schedule.chunks(header);
  const size_t directory = preamble_.size(), payload = directory + 4 * chunks;
  preamble_.resize(payload);

  // Only the part that a chunk fills is ever touched.
  const size_t words =
      std::min<size_t>(active, plan.chunk_blocks) * kBlockWords + 2 * kMaxLanes + kStreamSlack;
  if (words > stream_words_) streams_.clear(), stream_words_ = words;
  threads = int(std::clamp<size_t>(active / plan.chunk_blocks, 1, size_t(std::max(threads, 1))));
  while (streams_.size() < size_t(threads)) streams_.emplace_back(new uint16_t[stream_words_]);

  const Generator generator(noise);
  Written total = {payload, 0, 0, keeping_};
  std::mutex mutex;
  std::condition_variable turn;
  size_t placed = 0;
  parallel_for(chunks, threads, [&](size_t chunk, int worker) {
    const size_t begin = chunk * plan.chunk_blocks,
                 end = std::min(active, begin + plan.chunk_blocks);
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
  if (keeping_ && active < blocks_.count) fill_idle<float>(blocks_, survey_.codes, true, threads);
  if (total.size <= size) {
    std::memcpy(frame, preamble_.data(), payload);
    std::memset(frame + total.size, 0, size - total.size);
  }
  return total;
}

}  // namespace ecasq
