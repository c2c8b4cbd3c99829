// The service over the chosen period, in one row of figures.

import { element } from "../dom.js";
import { number, percent } from "../format.js";
import { figure } from "./card.js";

export function periodFigures({ period }) {
  return element(
    "dl.figures.period",
    {},
    figure("Mean score", number(period.mean_score, 1)),
    figure("5th percentile", number(period.percentile_5, 1)),
    figure("Lowest", number(period.min_score, 1)),
    figure("Measured", percent(period.measured_share)),
    figure("Availability", percent(period.availability)),
    figure("Errored seconds", number(period.errored_seconds)),
  );
}
