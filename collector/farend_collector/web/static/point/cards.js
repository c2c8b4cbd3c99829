// The details under a point's chart. Most give the newest second beside the chosen period.

import { element, table } from "../dom.js";
import { MISSING, duration, moment, number, plural, rate, sentence, words } from "../format.js";
import { fromParts } from "../parts.js";
import { incidentAddress } from "../route.js";
import { bar, card, facts, row, unmeasured } from "./card.js";
import { damageMap } from "./damage-map.js";

const LISTED_EVENTS = 6;

export function cards(shown) {
  const { tile, status, report, now } = shown;
  const latest = tile.stale ? "Last" : "Now";
  const format = report?.source_format ?? status.probe.format;
  const maps = [
    damageMap(latest, status, format),
    damageMap("At its worst in the period", report, format),
  ];
  const notes = [...new Set([...status.notes, ...(report?.notes ?? [])])];
  return [
    card("What each cause costs", causes(latest, status.causes, report?.causes)),
    card("Where the damage is", element("div.maps", {}, maps), scale()),
    fromParts("cards", shown),
    card("Gain and loss parameters", parameters(latest, status, report)),
    card("Events in the period", report && events(tile, report.events, now)),
    card("Delay and calibration", calibration(status.calibration, status.probe.format)),
    card("Side channel", sideChannel(tile, status)),
    notes.length > 0 && card("Notes", notes.map((note) => element("p", {}, note))),
  ];
}

function scale() {
  return element("div.scale", {}, "0", element("span"), "100");
}

function causes(latest, present, period) {
  if (!present && !period) return unmeasured();
  const drawn = present ?? period;
  const largest = Math.max(25, ...Object.values(drawn));
  const rows = Object.keys(drawn).map((name) =>
    row(
      words(name),
      bar(drawn[name] / largest),
      number(present?.[name], 1),
      number(period?.[name], 1),
    ),
  );
  return element("div.numbers.causes", {}, table(["Points lost", "", latest, "Period"], rows));
}

function parameters(latest, status, report) {
  const [present, period] = [status.parameters, report?.parameters];
  if (!present && !period) return unmeasured();
  const rows = Object.keys(present ?? period).map((name) =>
    row(words(name), number(present?.[name], 3), number(period?.[name], 3)),
  );
  return element("div.numbers", {}, table(["0 is untouched", latest, "Period"], rows));
}

function events(tile, all, now) {
  if (!all.length) return element("p.none", {}, "None.");
  const newest = all.slice(-LISTED_EVENTS).reverse();
  const rows = newest.map((event) =>
    row(
      [words(event.kind), element("span.detail", {}, explained(event))],
      // A file's events have source time only.
      event.utc ? eventLink(tile, event, now) : `At ${number(event.start_s, 2, " s")}`,
      event.frames ? plural(event.frames, "frame") : number(event.end_s - event.start_s, 1, " s"),
    ),
  );
  const earlier = all.length - newest.length;
  return [
    element("div.events", {}, facts(rows)),
    earlier > 0 && element("p.none", {}, `and ${earlier} earlier`),
  ];
}

function explained({ kind, inherited_from, explanation }) {
  const origin = inherited_from && `Inherited from ${inherited_from}`;
  return [sentence(kind), origin || explanation].filter(Boolean).join(". ");
}

function eventLink({ channel, point }, { utc, start_s, end_s }, now) {
  const end = Date.parse(utc) + (end_s - start_s) * 1000;
  return element("a", { href: incidentAddress(channel, point, utc, end) }, moment(utc, now));
}

function calibration(found, format) {
  const { delay_s, delay_uncertainty_s, delay_frames, shift_x, shift_y } = found;
  const uncertainty = delay_uncertainty_s ? ` ± ${number(delay_uncertainty_s, 3)}` : "";
  const shift = `${number(shift_x)} right, ${number(shift_y)} down`;
  const picture =
    format && `${format.width}×${format.height}, ${+format.frame_rate.toFixed(2)} fps`;
  return facts(
    row("Delay", delay_s === null ? MISSING : `${number(delay_s, 3)}${uncertainty} s`),
    row("Frame offset", number(delay_frames)),
    row("Shift in pixels", shift_x === null ? MISSING : shift),
    row("Luma gain", number(found.gain, 3)),
    row("Luma offset", number(found.offset, 1)),
    row("Picture", picture ?? MISSING),
    found.fields_swapped && row("Field order", "Swapped"),
    found.assumed && row("Pairing of frames", "Assumed"),
  );
}

function sideChannel(tile, { probe, profile, model }) {
  const inUse = profile ?? probe.profile ?? MISSING;
  const adapted = element("span.adapted", {}, `↓ ${inUse}, adapted to a thin link`);
  return [
    element(
      "p.usage",
      {},
      element("b", {}, rate(probe.used_bps)),
      element("span.detail", {}, ` of ${rate(probe.budget_bps)}`),
      bar(probe.used_bps / probe.budget_bps),
    ),
    facts(
      row("Profile", tile.adapted ? adapted : inUse),
      row("Model", model),
      row("Probe last heard", `${duration(probe.heard_ago_s)} ago`),
      row("Waiting to be sent", plural(probe.backlog, "item")),
      probe.discarded > 0 && row("Lost to a full queue", plural(probe.discarded, "item")),
      probe.shed_frames > 0 && row("Shed under overload", plural(probe.shed_frames, "frame")),
    ),
  ];
}
