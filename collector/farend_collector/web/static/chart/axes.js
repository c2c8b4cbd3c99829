// Where a chart's ticks go, and what they say. Times are milliseconds, shown in UTC.

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  [1, 2, 5, 10, 15, 30].flatMap((count) => [count * SECOND, count * MINUTE]),
  [1, 2, 3, 6, 12].map((count) => count * HOUR),
  [1, 2, 7, 14, 28, 91, 364].map((count) => count * DAY),
]
  .flat()
  .sort((one, other) => one - other);
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

/** No more than `most` round times within the range, each as `[time, label]`. */
export function timeTicks([start, end], most) {
  const least = (end - start) / most;
  const step = TIME_STEPS.find((each) => each >= least) ?? Math.ceil(least / DAY) * DAY;
  return multiples(step, start, end).map((time) => [time, timeLabel(time, step)]);
}

/** A scale `{low, high, ticks}` with round ends that holds all the values. */
export function scaleFor(values) {
  const least = values.reduce((one, other) => Math.min(one, other), Infinity);
  const most = values.reduce((one, other) => Math.max(one, other), -Infinity);
  if (!(most > least)) return scaleFor(values.length ? [least, least + 1] : [0, 1]);
  const rough = (most - least) / 3;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= rough);
  const [low, high] = [Math.floor(least / step) * step, Math.ceil(most / step) * step];
  const ticks = multiples(step, low - step / 2, high + step / 2);
  return { low, high, ticks: ticks.map((tick) => Number(tick.toPrecision(6))) };
}

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  const length = Math.max(0, Math.floor(to / step) - first + 1);
  return Array.from({ length }, (_, place) => (first + place) * step);
}

function timeLabel(time, step) {
  const date = new Date(time);
  if (step >= MINUTE && time % DAY === 0) return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
  return date.toISOString().slice(11, step < MINUTE ? 19 : 16);
}
