// Reloading a part of a view, no faster than the collector answers.

import { update } from "./dom.js";

/** Runs `load` when called, unless it is running or in the pause, in seconds, that it asked for. */
export function paced(problem, load) {
  let due = 0;
  let failed = false;
  return async () => {
    if (performance.now() < due) return;
    due = Infinity;
    try {
      due = (await load()) * 1000 + performance.now();
      if (failed) update(problem);
      failed = false;
    } catch (error) {
      due = performance.now() + 3000;
      failed = true;
      update(problem, `Could not load this view: ${error.message}`);
    }
  };
}
