// Sound: a level and a figure of lip-sync on each tile, and their charts on a point's page.

import { element, table } from "./dom.js";
import { SOUND_EVENTS } from "./event-kinds.js";
import { number } from "./format.js";
import { card, row } from "./point/card.js";

const TROUBLE = { lost: "No sound", mismatch: "Wrong sound" };
const R37_MS = [40, -60];

const signed = (value, decimals, unit) =>
  (Number(value?.toFixed(decimals)) > 0 ? "+" : "") + number(value, decimals, unit);

export const sound = {
  badges({ sound }) {
    if (!sound) return null;
    const level = number(sound.loudness.output_short_term_lufs, 0, " LUFS");
    const title = "Short-term loudness, and lip-sync: + is sound before picture";
    const sync = sound.sync_ms === null ? "" : ` · ${signed(sound.sync_ms, 0, " ms")}`;
    return element("span.sound", { title }, TROUBLE[sound.state] ?? level + sync);
  },

  cards({ tile, status, report }) {
    const [now, period] = [status?.sound, report?.sound];
    if (!now && !period) return null;
    const levels = (end) => [
      number(now?.loudness[`${end}_short_term_lufs`], 1),
      number(period?.loudness[`${end}_lufs`], 1),
    ];
    const rows = [
      row("Source, LUFS", ...levels("source")),
      row("Output, LUFS", ...levels("output")),
      row("Change, LU", ...[now, period].map((each) => signed(each?.loudness.change_lu, 1))),
      row("Sound early by, ms", ...[now, period].map((each) => signed(each?.sync_ms, 0))),
    ];
    const headings = ["", tile.stale ? "Last" : "Now", "Period"];
    return card("Sound", element("div.numbers", {}, table(headings, rows)));
  },

  charts: [
    {
      title: "Short-term loudness, LUFS",
      lines: {
        Output: (entry) => entry.sound?.loudness.output_short_term_lufs,
        Source: (entry) => entry.sound?.loudness.source_short_term_lufs,
      },
      unit: " LUFS",
      decimals: 1,
      events: SOUND_EVENTS,
    },
    {
      title: "Lip-sync, ms",
      lines: { "Sound early by": (entry) => entry.sound?.sync_ms },
      unit: " ms",
      limits: R37_MS,
      events: SOUND_EVENTS,
    },
  ],
};
