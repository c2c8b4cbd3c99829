// The last minute of a score, always on the whole 0 to 100 scale so that tiles compare.

import { element } from "./dom.js";

/** `scores` has one entry a second; a null is left as a gap. */
export function sparkline(scores) {
  const stretches = [];
  scores.forEach((score, second) => {
    if (score === null) return;
    if (second === 0 || scores[second - 1] === null) stretches.push({ start: second, steps: "" });
    stretches.at(-1).steps += ` ${second + 0.3},${100 - score} ${second + 0.7},${100 - score}`;
    stretches.at(-1).end = second;
  });
  const line = stretches.map(({ steps }) => `M${steps}`);
  const area = stretches.map(
    ({ start, end, steps }) => `M${start + 0.3},104${steps} ${end + 0.7},104Z`,
  );
  return element(
    "svg.sparkline",
    { viewBox: `0 -4 ${scores.length} 108`, preserveAspectRatio: "none", "aria-hidden": "true" },
    element("line", { x1: 0, x2: scores.length, y1: 50, y2: 50 }),
    element("path.area", { d: area.join("") }),
    element("path.line", { d: line.join("") }),
  );
}
