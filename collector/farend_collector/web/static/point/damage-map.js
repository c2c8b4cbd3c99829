// Where in the picture the damage is: brighter is worse.

import { element } from "../dom.js";

export function damageMap(caption, quality, format) {
  const map = quality?.damage_map;
  const shape = `aspect-ratio: ${format?.width ?? 16} / ${format?.height ?? 9}`;
  if (!map) {
    const unmeasured = element("div.map.unmeasured", { style: shape }, "Not measured");
    return element("figure", {}, unmeasured, element("figcaption", {}, caption));
  }
  const where = worstPlace(map);
  const style = `${shape}; grid-template-columns: repeat(${map.columns}, 1fr)`;
  return element(
    "figure",
    {},
    element("div.map", { style, role: "img", "aria-label": where }, cells(map)),
    element("figcaption", {}, caption, element("span.detail", {}, where)),
  );
}

/** The map for laying over a picture, of which it covers the shares `[left, top, right, bottom]`. */
export function damageOverlay(map, [left, top, right, bottom]) {
  const inset = [top, 1 - right, 1 - bottom, left].map((share) => `${100 * share}%`).join(" ");
  const style = `inset: ${inset}; grid-template-columns: repeat(${map.columns}, 1fr)`;
  return element("div.overlay", { style }, cells(map));
}

function cells(map) {
  return map.cells.map((damage) => element("i", { style: `--damage: ${damage}%` }));
}

export function worstPlace({ cells, columns, rows }) {
  const worst = Math.max(...cells);
  if (worst === Math.min(...cells)) return worst ? `${worst} everywhere` : "No damage";
  const place = cells.indexOf(worst);
  const third = (index, count) => Math.floor(((index + 0.5) / count) * 3);
  const down = ["top", "middle", "bottom"][third(Math.floor(place / columns), rows)];
  const across = ["left", "centre", "right"][third(place % columns, columns)];
  return `Up to ${worst}, ${down} ${across}`;
}
