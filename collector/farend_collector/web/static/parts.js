// The parts of the dashboard that show one subject each, in the order in which they appear.
//
// A part is a module whose export has any of these members. The functions are called about once a
// second, and return an element, a list of them, or nothing where the subject does not apply.
//
//   badges(tile, wall)   a word or two in the status line of a tile and of a point's headline.
//                        A tile has room for about 20 letters of them; the smallest tiles show none.
//   figures(shown)       `figure`s in a point's headline
//   panels(shown)        `card`s of the page's whole width, under the headline
//   cards(shown)         `card`s under the charts
//   charts               [{title, lines: {name: (entry) => value}, unit?, decimals?, limits?, events?}]
//                        Each is drawn from the point's timeline wherever a line has a value.
//                        `limits` are ruled across it, and `events` are the kinds to mark, from
//                        `event-kinds.js`.
//
// `shown` is `{wall, tile, status, report, now}`; `report` is null until it has come.
// `point/card.js` has `card`, `figure` and the pieces that go in them.

import { hops } from "./hops.js";
import { sound } from "./sound.js";
import { transport } from "./transport.js";

export const PARTS = [sound, hops, transport];

/** What every part gives for one of its members. */
export function fromParts(member, ...given) {
  return PARTS.map((part) => part[member]?.(...given));
}
