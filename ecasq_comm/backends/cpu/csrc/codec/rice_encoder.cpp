#include "rice_encoder.h"

namespace ecasq {
namespace {

constexpr uint32_t kRehearsal = 0x52454845;

RiceJob job_for(BucketQuantizer& quantizer, const Blocks& part, const Plan& plan,
                const Frame& frame) {
  const Prefix prefix = {kFormatVersion, kRice, frame.layout, frame.key};
  const Noise noise = frame.noise;
  RiceJob job = {
      part,
      {prefix, noise.low, noise.high, int16_t(plan.step), uint8_t(plan.cap & 7), noise.flip, 0, {}},
      plan.cap,
      {},
      {}};
  for (size_t index = 0; index < quantizer.histograms.classes.size(); ++index) {
    const ScaleClass& each = quantizer.histograms.classes[index];
    const auto choice = [&](Setting setting) {
      const Levels& levels = quantizer.design(index, setting).levels;
      if (levels.even) return 0;
      job.tables.emplace_back(rice_table(levels, each.exponent));
      return int(++job.header.tables);
    };
    const int coarse = choice(plan.coarse.at(index));
    const int fine = plan.fine.at(index) == plan.coarse[index] ? coarse : choice(plan.fine[index]);
    const int kind = 2 * each.exponent + !each.zeros;
    // The last class, which takes in all lower scales, may be of the same kind as the one before.
    if (!job.uneven.empty() && job.uneven.back()[0] == kind) job.uneven.pop_back();
    if (coarse || fine) job.uneven.push_back({kind, coarse, fine});
  }
  return job;
}

// Of `count` values of a block, from `start` on.
template <class T>
Scale scale_of_run(const Blocks& part, const Kernels& kernels, size_t block, int start, int count) {
  alignas(64) T spare[kBlock], run[kBlock] = {};
  if constexpr (std::is_same_v<T, float>) {
    std::copy_n(part.floats(block, kernels, spare) + start, count, run);
  } else {
    std::copy_n(part.padded(block, spare) + start, count, run);
  }
  return scale_of(run, count, kernels);
}

Scale glance_at(const Blocks& part, const Kernels& kernels, size_t block, uint32_t key) {
  const bool whole = part.count < kGlanceFrom || part.lengths[block] < kBlock;
  const int start = whole ? 0 : run_start(block, key, kShortestRun);
  const int count = whole ? part.lengths[block] : kShortestRun;
  if (part.dtype == Dtype::kFloat64)
    return scale_of_run<double>(part, kernels, block, start, count);
  if (whole) {
    alignas(64) float spare[kBlock];
    return scale_of(part.floats(block, kernels, spare), count, kernels);
  }
  const float sum =
      kernels.glance(part.at<uint8_t>(block) + start * width_of(part.dtype), part.dtype);
  if (sum == 0 || (sum >= __FLT_MIN__ && sum <= __FLT_MAX__)) {
    return {sum, (bits_as<int32_t>(sum) >> 20) - 8 * (127 + 4), false};
  }
  return scale_of_run<float>(part, kernels, block, start, count);
}

struct Generators {
  Generator real, rehearsal;
};

// Leaves the group coded in at most `room` bytes. Returns their number, and sets the offset.
int fit(GroupWriter& writer, const Load& load, int64_t room, const Generators& generators,
        int& offset, int& overruns) {
  const int64_t values = writer.values,
                likely = load.bits - std::min(offset, 0) * kUnit / 8 * values;
  bool rehearse = likely + 3 * kUnit / 2 * values > 8 * kUnit * room;
  for (int least = 1;;) {
    const int size = writer.code(offset, rehearse ? generators.rehearsal : generators.real);
    const int64_t over = 8 * (size - room) + (rehearse ? slack(writer.values) : 0);
    if (over > 0 && offset < kMaxOffset) {
      overruns += !rehearse;
      offset =
          int(std::min<int64_t>(offset + std::max<int64_t>(8 * over / values, least), kMaxOffset));
      least += least / 2 + (least < 2);
    } else if (rehearse) {
      rehearse = false;
    } else {
      return size;
    }
  }
}

}  // namespace

void RiceEncoder::forecast(const RiceJob& job, int threads) {
  constexpr size_t kAhead = 24;  // glances; about as many misses as a core keeps under way
  const Blocks& part = job.part;
  const uint32_t key = job.header.prefix.key;
  const size_t width = width_of(part.dtype), span = part.count < kGlanceFrom ? 1 : kGlanceSpan;
  const auto chosen = [&](size_t first) {
    return std::min(first + (mix(uint32_t(first) ^ key) & (span - 1)), part.count - 1);
  };
  loads_.assign(groups_of(part.count), {1, 0, 0});
  parallel_ranges(part.count, threads, [&](size_t begin, size_t end) {
    for (size_t first = begin; first < end; first += span) {
      const size_t later = chosen(first + kAhead * span);
      const uintptr_t run =
          uintptr_t(part.at<void>(later)) + run_start(later, key, kShortestRun) * width;
      __builtin_prefetch(reinterpret_cast<const void*>(run));
      __builtin_prefetch(reinterpret_cast<const void*>(run + kShortestRun * width - 1));
      const Scale scale = glance_at(part, kernels_, chosen(first), key);
      const int values =
          std::accumulate(part.lengths + first, part.lengths + std::min(first + span, end), 0);
      loads_[first / kGroup].add(scale.coded(), scale.mean, values, job.header.step, job.cap);
    }
  });
}

Written RiceEncoder::write(BucketQuantizer& quantizer, const Blocks& part, const Plan& plan,
                           const Frame& frame, bool keep, int threads) {
  const DefaultFloatMode mode;
  const RiceJob job = job_for(quantizer, part, plan, frame);
  const size_t groups = groups_of(part.count), entry = entry_bytes(frame.size);
  const size_t directory = sizeof job.header + job.tables.size() * sizeof(RiceTable);
  const size_t first = directory + groups * entry;
  if (!groups || frame.size < first + kFloorBytes * groups) {
    throw std::invalid_argument("the frame is too small for the Rice coder");
  }
  std::memcpy(frame.data, &job.header, sizeof job.header);
  for (size_t i = 0; i < job.tables.size(); ++i) {
    std::memcpy(frame.data + sizeof job.header + i * sizeof(RiceTable), &job.tables[i].table,
                sizeof(RiceTable));
  }

  forecast(job, threads);
  const Tour tour(groups, frame.key);
  threads = int(std::clamp<size_t>(tour.runs, 1, size_t(std::max(threads, 1))));
  while (writers_.size() < size_t(threads)) writers_.emplace_back(new GroupWriter(kernels_));
  std::vector<Load> totals(tour.runs);
  for (size_t run = 0; run < tour.runs; ++run) {
    const size_t end = tour.first_turn(run + 1);
    for (size_t turn = tour.first_turn(run); turn < end; ++turn) {
      const size_t group = tour.group(turn);
      if (part.count >= kGlanceFrom && end - turn <= kLastGroups) {
        loads_[group] = writers_[0]->scan(job, group, tour.group(turn + 1), frame.data);
      }
      totals[run] += loads_[group];
    }
  }
  const std::vector<int64_t> budgets = allot(totals, int64_t(frame.size - first));
  std::vector<size_t> starts = {first};
  for (int64_t budget : budgets) starts.push_back(starts.back() + size_t(budget));
  std::memset(frame.data + starts.back(), 0, frame.size - starts.back());

  const Noise noise = frame.noise, other = {noise.low, noise.high ^ kRehearsal, noise.flip};
  const Generators generators = {Generator::centred(noise), Generator::centred(other)};
  const int reserve = slack(int(std::min<int64_t>(
      std::accumulate(part.lengths, part.lengths + part.count, int64_t{0}), kGroupValues)));
  std::vector<Written> results(tour.runs);
  parallel_for(tour.runs, threads, [&](size_t run, int worker) {
    GroupWriter& writer = *writers_[worker];
    Steering wheel(totals[run], budgets[run], reserve, -plan.weight / 65536.0);
    Written& result = results[run];
    for (size_t turn = tour.first_turn(run); turn < tour.first_turn(run + 1); ++turn) {
      const size_t group = tour.group(turn);
      part.fetch_places(tour.group(turn + 2) * kGroup, kGroup);
      const size_t place = starts[run + 1] - size_t(wheel.left);
      const Load load = writer.scan(job, group, tour.group(turn + 1), frame.data + place);
      int offset = time_shared(wheel.offset(), frame.key, group, quantizer.policy.time_share);
      int size = fit(writer, load, wheel.room(loads_[group]), generators, offset, result.overruns);
      if (size > wheel.left) size = 0, result.size = 1;  // only if the values change under us
      const uint32_t at = size ? uint32_t(place) : 0;
      std::memcpy(frame.data + directory + group * entry, &at, entry);
      if (size) writer.emit(frame.data + at);
      if (keep) writer.keep_codes();
      wheel.record(loads_[group], offset, size);
      result.error += writer.error, result.energy += writer.energy;
    }
    std::memset(frame.data + starts[run + 1] - wheel.left, 0, size_t(wheel.left));
  });

  Written total = {frame.size, 0, 0, 0};
  for (const Written& result : results) {
    if (result.size) throw std::runtime_error("the tensor was changed while it was being encoded");
    total.error += result.error, total.energy += result.energy, total.overruns += result.overruns;
  }
  return total;
}

}  // namespace ecasq
