#include "rans_decoder.h"

#include "parallel.h"

namespace ecasq {
namespace {

// The header of version 1, whose tables have neither dither nor contexts.
struct HeaderV1 {
  uint8_t version, mode, classes, lanes;
  uint32_t key;
  uint16_t weight, chunk_blocks;
};

RansHeader read_header(Reader& reader) {
  if (Reader(reader).take<uint8_t>() != 1) return reader.take<RansHeader>();
  const HeaderV1 old = reader.take<HeaderV1>();
  return {
      {1, old.mode, 0, old.key}, 0, 0, old.weight, old.chunk_blocks, old.classes, old.lanes, 0, 0};
}

ClassEntry read_entry(Reader& reader, int version) {
  ClassEntry entry = {reader.take<int16_t>(), {}};
  const size_t size = sizeof(TableHead) - (version == 1);
  for (TableHead& head : entry.tables) std::memcpy(&head, reader.skip(size), size);
  return entry;
}

void read_table(Reader& reader, TableHead head, RansTable& table) {
  table.step = head.step, table.count = head.count, table.dither = head.dither;
  table.contexts = head.has_contexts ? kContexts : 1;
  for (int context = 0; context < table.contexts; ++context) {
    int symbol = head.first - 1, total = 0;
    for (int k = 0; k < head.count; ++k) {
      const uint16_t entry = reader.take<uint16_t>();
      const int frequency = entry & (kTotal - 1);
      symbol = context ? table.symbols[k] : symbol + (entry >> kPrecision) + 1;
      // Symbols ascend, so this also keeps k inside the arrays.
      require(frequency > 0 && std::abs(symbol) <= kMaxSymbol, "a table is not valid");
      table.symbols[k] = int8_t(symbol), table.frequencies[context][k] = uint16_t(frequency);
      total += frequency;
    }
    require(total == kTotal, "a table is not valid");
  }
  require(head.step >= kMinStep && head.step <= kMaxStep, "a scale is out of range");
}

// Decodes the blocks that have no class. Zeros change a sum only if they are its `first` term.
template <class T>
void fill_idle(const Blocks& total, const std::vector<uint8_t>& codes, bool first, int threads) {
  parallel_ranges(total.count, threads, [&](size_t begin, size_t end) {
    for (size_t b = begin; b < end; ++b) {
      if (codes[b] == kNanBlock) std::fill_n(total.at<T>(b), total.lengths[b], the_nan<T>());
      if (codes[b] == kZeroBlock && first) std::fill_n(total.at<T>(b), total.lengths[b], T{});
    }
  });
}

}  // namespace

void RansDecoder::parse(const uint8_t* frame, size_t size, const Blocks& total) {
  Reader reader = {frame, frame_end_ = frame + size};
  header_ = read_header(reader);
  require(header_.classes <= kMaxClasses && (header_.lanes == 16 || header_.lanes == kMaxLanes) &&
              header_.chunk_blocks > 0,
          "its header is not valid");
  for (int c = 0; c < header_.classes; ++c)
    entries_[c] = read_entry(reader, header_.prefix.version);
  tables_.resize(2 * header_.classes);
  for (int c = 0; c < header_.classes; ++c) {
    require(std::abs(entries_[c].exponent) <= max_exponent(total.dtype), "a scale is out of range");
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
bool RansDecoder::add_chunk(size_t chunk, const Blocks& total, const Generator& generator,
                            Sum how) const {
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
    const int index = schedule_.tables[i];
    kernels_.spread(tables_[index], table);
    const Unit<T> cell(8 * entries_[index / 2].exponent + tables_[index].step + kCell, how.weight);
    const float dither = float(tables_[index].dither) * kDitherUnit;
    for (; i < stop && schedule_.tables[i] == index; ++i) {
      if (readable - lanes.cursor < kReach) {
        const ptrdiff_t left = end - lanes.cursor;
        std::fill(std::copy_n(lanes.cursor, left, last_bytes), std::end(last_bytes), 0);
        lanes.cursor = last_bytes, end = last_bytes + left, readable = std::end(last_bytes);
      }
      const uint32_t block = schedule_.order[i], later = schedule_.order[std::min(i + 2, stop - 1)];
      const Draws draws = generator.of(block);
      kernels_.decode(table, round_up(total.lengths[block], lanes.lanes), draws, lanes, levels,
                      total.at<void>(later));
      if (lanes.cursor > end) return false;
      T* values = total.padded(block, spare);
      add_levels(kernels_, levels, draws, dither, cell, how.saturate, how.first ? nullptr : values,
                 values);
      total.write_back(block, values);
    }
  }
  return lanes.cursor == end && std::count(lanes.states, states_end, kStateFloor) == lanes.lanes;
}

template <class T>
void RansDecoder::add_as(const Blocks& total, Sum how, int threads) const {
  if (schedule_.order.size() < total.count) fill_idle<T>(total, codes_, how.first, threads);
  const Generator generator = Generator::centred({header_.low, header_.high, header_.flip != 0});
  std::atomic<bool> sound{true};
  threads = int(std::min<size_t>(threads, schedule_.order.size() / 1024));
  parallel_for(bounds_.size() - 1, threads, [&](size_t chunk, int) {
    if (!add_chunk<T>(chunk, total, generator, how)) sound = false;
  });
  require(sound, "a chunk does not decode");
}

void RansDecoder::add(const uint8_t* frame, size_t size, const Blocks& total, Sum how,
                      int threads) {
  if (width_of(total.dtype) < 4) throw std::invalid_argument("sums are kept in fp32 or fp64");
  parse(frame, size, total);
  if (total.dtype == Dtype::kFloat64) return add_as<double>(total, how, threads);
  add_as<float>(total, how, threads);
}

}  // namespace ecasq
