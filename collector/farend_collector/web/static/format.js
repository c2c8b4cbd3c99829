// Numbers, times and names as an operator reads them. All times are UTC.

import { EVENT_KINDS } from "./event-kinds.js"; // The collector writes it from its table.

export const MISSING = "–";

const WORDS = {
  still: "Still picture",
  mismatch: "Wrong content",
  silent: "Probe silent",
  waiting: "No output probe",
  level: "Level out of range",
  latency: "Latency out of range",
  spatial_temporal_gain: "Spatial-temporal gain",
};

/** `frames_dropped` as "Frames dropped". */
export function words(name) {
  return WORDS[name] ?? name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
}

/** What an event of this kind means. */
export function sentence(kind) {
  return EVENT_KINDS[kind]?.sentence ?? words(kind);
}

export function number(value, decimals = 0, unit = "") {
  if (value === null || value === undefined) return MISSING;
  const rounded = Number(value.toFixed(decimals));
  return rounded.toFixed(decimals).replace("-", "−") + unit;
}

export function percent(share) {
  // Rounded down, so that 100% means that nothing was lost.
  return number(share === null ? null : Math.floor(share * 1e4) / 100, share === 1 ? 0 : 2, "%");
}

export function rate(bitsPerSecond) {
  if (bitsPerSecond === null || bitsPerSecond === undefined) return MISSING;
  const [divisor, unit] = bitsPerSecond >= 999_500 ? [1e6, "Mbit/s"] : [1e3, "kbit/s"];
  return `${Number((bitsPerSecond / divisor).toPrecision(3))} ${unit}`;
}

export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  if (whole < 100) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min`;
  if (whole < 86_400) return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
  return `${Math.floor(whole / 86_400)} d ${Math.floor((whole % 86_400) / 3600)} h`;
}

export function secondsBetween(earlier, later) {
  return (new Date(later) - new Date(earlier)) / 1000;
}

export function timeOfDay(time) {
  return new Date(time).toISOString().slice(11, 19);
}

/** The time, with its date unless that is the date of `now`. */
export function moment(time, now) {
  const [date, today] = [time, now].map((each) => new Date(each).toISOString().slice(0, 10));
  return date === today ? timeOfDay(time) : `${date} ${timeOfDay(time)}`;
}

export function plural(count, noun) {
  return `${count} ${noun}${Math.abs(count) === 1 ? "" : "s"}`;
}

/** Whether a tile's or an alarm's channel has a title that says more than its name. */
export function hasTitle({ channel, title }) {
  return Boolean(title) && title !== channel;
}
