// A point's pictures: the newest pair, or that nearest to a chosen time.

import { element } from "../dom.js";
import { hasPictures, pairCaption, pairFigures } from "../pair.js";
import { pointAddress } from "../route.js";

/** The time whose pictures the address asks for: null for the newest, undefined until it is known. */
export function pictureTime({ at, from, to }, report) {
  if (at === "now" || !(at || from || to)) return null;
  if (at && at !== "worst") return at;
  if (!report) return undefined;
  const [worst] = report.period.worst_moments;
  // A file's moments have source time only.
  return worst ? (worst.utc ?? worst.t_s) : (to ?? null);
}

export function picturesPanel({ channel, point, query }, { pair, report, now }) {
  if (!hasPictures(pair)) return null;
  const chosen = query.at ?? (query.from || query.to ? "worst" : "now");
  const link = (at, label) => {
    const href = pointAddress(channel, point, { ...query, at });
    return element("a.button", { id: `at-${at}`, href, "aria-current": at === chosen && "true" }, label);
  };
  const links = [link("now", "Newest"), report?.score !== null && link("worst", "Near the worst")];
  return element(
    "section.panel",
    { "aria-label": "Pictures" },
    element(
      "div.controls",
      {},
      element("h2", {}, "Pictures", element("span.caption", {}, pairCaption(pair, now))),
      element("nav.segments", { "aria-label": "Moment" }, links),
    ),
    pairFigures(pair, point, chosen === "now" ? now : null),
  );
}
