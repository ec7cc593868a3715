#include "decoder.h"

#include <limits>
#include <string>

#include "parallel.h"

namespace ecasq {
namespace {

void require(bool condition, const char* otherwise) {
  if (!condition) throw std::invalid_argument(std::string("the frame is damaged: ") + otherwise);
}

struct Reader {
  const uint8_t *cursor, *end;

  template <class T>
  T take() {
    require(size_t(end - cursor) >= sizeof(T), "it ends early");
    T value;
    std::memcpy(&value, cursor, sizeof value);
    cursor += sizeof value;
    return value;
  }
};

void read_table(Reader& reader, TableHead head, Table& table) {
  table.rung = head.rung, table.count = head.count;
  int symbol = head.first - 1, total = 0;
  for (int k = 0; k < head.count; ++k) {
    const uint16_t entry = reader.take<uint16_t>();
    const int frequency = entry & (kTotal - 1);
    symbol += (entry >> kPrecision) + 1;
    // Symbols ascend, so this also keeps k inside the arrays.
    require(frequency > 0 && std::abs(symbol) <= kMaxSymbol, "a table is not valid");
    table.symbols[k] = int8_t(symbol), table.frequencies[k] = uint16_t(frequency);
    total += frequency;
  }
  require(total == kTotal, "a table is not valid");
  require(head.rung >= kMinRung && head.rung <= kMaxRung, "a scale is out of range");
}

void add_levels(const Kernels& kernels, const int32_t* levels, float factor, float power,
                bool first, float* total) {
  kernels.add(levels, factor, power, first, total);
}

void add_levels(const Kernels&, const int32_t* levels, double factor, double power, bool first,
                double* total) {
  constexpr double kLimit = std::numeric_limits<double>::max();
  for (int i = 0; i < kBlock; ++i) {
    total[i] = std::clamp(levels[i] * factor * power + (first ? 0.0 : total[i]), -kLimit, kLimit);
  }
}

}  // namespace

void Decoder::parse(const uint8_t* frame, size_t size, const Blocks& total) {
  Reader reader = {frame, frame_end_ = frame + size};
  header_ = reader.take<Header>();
  require(header_.classes <= kMaxClasses && (header_.lanes == 16 || header_.lanes == kMaxLanes) &&
              header_.chunk_blocks > 0,
          "its header is not valid");
  for (int c = 0; c < header_.classes; ++c) entries_[c] = reader.take<ClassEntry>();
  tables_.resize(2 * header_.classes);
  for (int c = 0; c < header_.classes; ++c) {
    const int limit = total.dtype == Dtype::kFloat64 ? 1200 : 200;
    require(std::abs(entries_[c].exponent) <= limit, "a scale is out of range");
    read_table(reader, entries_[c].tables[0], tables_[2 * c]);
    if (entries_[c].tables[1].count) read_table(reader, entries_[c].tables[1], tables_[2 * c + 1]);
  }
  if ((reader.cursor - frame) % 4) reader.take<uint16_t>();

  const int width = code_width(header_.classes);
  codes_.resize(total.count);
  uint8_t largest = 0;
  for (size_t b = 0; b < total.count;) {
    const uint32_t word = reader.take<uint32_t>();
    for (int shift = 0; shift + width <= 32 && b < total.count; shift += width, ++b) {
      largest = std::max(largest, codes_[b] = uint8_t(word >> shift & ((1u << width) - 1)));
    }
  }
  require(largest < kFirstClass + header_.classes, "a block has no class");
  schedule_.sort(codes_, header_.classes);
  schedule_.share(header_, entries_);

  const size_t chunks = schedule_.chunks(header_);
  require(4 * chunks <= size_t(reader.end - reader.cursor), "it ends early");
  const uint8_t* payload = reader.cursor + 4 * chunks;
  bounds_.assign(1, payload);
  for (size_t chunk = 0; chunk < chunks; ++chunk) {
    const size_t end = 2 * size_t(reader.take<uint32_t>());
    require(
        end <= size_t(frame_end_ - payload) && payload + end - bounds_.back() >= 4 * header_.lanes,
        "a chunk lies outside it");
    bounds_.push_back(payload + end);
  }
}

template <class T>
bool Decoder::add_chunk(size_t chunk, const Blocks& total, double weight, bool first) const {
  DecodeLanes lanes = {{}, bounds_[chunk] + 4 * header_.lanes, header_.lanes};
  std::memcpy(lanes.states, bounds_[chunk], 4 * size_t(lanes.lanes));
  int32_t* const states_end = lanes.states + lanes.lanes;
  if (*std::min_element(lanes.states, states_end) < kStateFloor) return false;

  // Kernels do not check the stream, so near the end of the frame they read from a padded copy.
  constexpr ptrdiff_t kReach = 2 * (kBlockWords + kStreamSlack);
  uint8_t last_bytes[2 * kReach];
  const uint8_t *end = bounds_[chunk + 1], *readable = frame_end_;

  DecodeTable table;
  alignas(64) int32_t levels[kBlock] = {};
  alignas(64) T spare[kBlock];
  const size_t stop = std::min(schedule_.order.size(), (chunk + 1) * header_.chunk_blocks);
  for (size_t i = chunk * header_.chunk_blocks; i < stop;) {
    const int index = schedule_.tables[i], rung = tables_[index].rung;
    kernels_.spread(tables_[index], table);
    const CellValue<T> cell(entries_[index / 2].exponent, rung, weight);
    for (; i < stop && schedule_.tables[i] == index; ++i) {
      if (readable - lanes.cursor < kReach) {
        const ptrdiff_t left = end - lanes.cursor;
        std::fill(std::copy_n(lanes.cursor, left, last_bytes), std::end(last_bytes), 0);
        lanes.cursor = last_bytes, end = last_bytes + left, readable = std::end(last_bytes);
      }
      const uint32_t block = schedule_.order[i], later = schedule_.order[std::min(i + 2, stop - 1)];
      kernels_.decode(table, round_up(total.lengths[block], lanes.lanes), lanes, levels,
                      total.at<void>(later));
      if (lanes.cursor > end) return false;
      T* values = total.padded(block, spare);
      add_levels(kernels_, levels, cell.factor, cell.power, first, values);
      total.write_back(block, values);
    }
  }
  return lanes.cursor == end && std::count(lanes.states, states_end, kStateFloor) == lanes.lanes;
}

template <class T>
void Decoder::add_as(const Blocks& total, double weight, bool first, int threads) const {
  if (schedule_.order.size() < total.count) fill_idle<T>(total, codes_, first, threads);
  std::atomic<bool> sound{true};
  threads = int(std::min<size_t>(threads, schedule_.order.size() / 1024));
  parallel_for(bounds_.size() - 1, threads, [&](size_t chunk, int) {
    if (!add_chunk<T>(chunk, total, weight, first)) sound = false;
  });
  require(sound, "a chunk does not decode");
}

void Decoder::add(const uint8_t* frame, size_t size, const Blocks& total, double weight, bool first,
                  int threads) {
  if (width_of(total.dtype) < 4) throw std::invalid_argument("sums are kept in fp32 or fp64");
  parse(frame, size, total);
  if (total.dtype == Dtype::kFloat64) return add_as<double>(total, weight, first, threads);
  add_as<float>(total, weight, first, threads);
}

void Decoder::narrow(const Blocks& sums, Noise noise, const Blocks& out, int threads) const {
  if (width_of(out.dtype) != 2) throw std::invalid_argument("only fp16 and bf16 are narrowed to");
  const Generator generator(noise);
  parallel_ranges(out.count, threads, [&](size_t begin, size_t end) {
    alignas(64) float floats[kBlock];
    alignas(64) uint16_t spare[kBlock];
    for (size_t b = begin; b < end; ++b) {
      uint16_t* halves = out.padded(b, spare);
      kernels_.narrow(sums.padded(b, floats), out.dtype, generator.of(b), halves);
      out.write_back(b, halves);
    }
  });
}

}  // namespace ecasq
