// The pieces that a point's page is made of.

import { element } from "../dom.js";

export function card(title, ...content) {
  const attributes = { "aria-label": title, "data-key": title };
  return element("section.panel", attributes, element("h2", {}, title), content);
}

export function facts(...rows) {
  return element("table.facts", {}, element("tbody", {}, rows));
}

export function row(name, ...cells) {
  const values = cells.map((cell) => element("td", {}, cell));
  return element("tr", {}, element("th", { scope: "row" }, name), values);
}

export function bar(share) {
  return element("span.bar", { style: `--share: ${Math.min(1, share || 0)}` });
}

export function figure(name, value, aside) {
  const small = aside && element("small", {}, ` ${aside}`);
  return element("div", {}, element("dt", {}, name), element("dd", {}, value, small));
}

export function unmeasured() {
  return element("p.none", {}, "Not measured.");
}
