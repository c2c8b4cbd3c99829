// One source second as both ends saw it, and where the damage is.

import { json } from "./api.js";
import { element } from "./dom.js";
import { moment, number, words } from "./format.js";
import { damageOverlay, worstPlace } from "./point/damage-map.js";
import { preload, thumbnail } from "./thumbnail.js";

/** From this score up, the main cause is not worth naming. */
const EXCELLENT = 80;

/** The pair that a route gives, once its pictures have come. */
export async function loadPair(path, options) {
  const pair = await json(path, options);
  await preload(pair);
  return pair;
}

export function hasPictures(pair) {
  return Boolean(pair?.source || pair?.output);
}

/** When the pair is from, and what was measured of it. */
export function pairCaption(pair, now) {
  const causes = pair.cause && pair.score < EXCELLENT ? [pair.cause] : [];
  const faults = pair.faults.length ? pair.faults : causes;
  return [
    `${moment((pair.output ?? pair.source).utc, now)} UTC`,
    pair.score !== null && `scored ${number(pair.score)}`,
    faults.map(words).join(", "),
  ]
    .filter(Boolean)
    .join(" · ");
}

/** The source, the output, and the output under its damage map. With `now` they show their ages. */
export function pairFigures(pair, point, now) {
  const { source, output, damage_map: map } = pair;
  const view = (selector, name, detail, reference, options, ...over) =>
    element(
      selector,
      {},
      thumbnail(reference, { label: name, ...options }, over),
      element("figcaption", {}, element("b", {}, name), element("span.detail", {}, detail)),
    );
  const frame = (end) => end && (end.frame === null ? "not paired" : `frame ${end.frame}`);
  const damage = () => {
    const absent = map ? "No picture" : "Not measured";
    const overlay = map && damageOverlay(map, pair.damage_area);
    return view("figure.damage", "Damage", map && worstPlace(map), map && output, { absent }, overlay);
  };
  return element(
    "div.pair",
    {},
    view("figure", "Source", frame(source), source, { now }),
    point !== null && [view("figure", point, frame(output), output, { now }), damage()],
  );
}
