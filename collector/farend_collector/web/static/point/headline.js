// The top of a point's page: its name, its score now, and the channel's other points.

import { element } from "../dom.js";
import { hasTitle, number } from "../format.js";
import { fromParts } from "../parts.js";
import { pointAddress } from "../route.js";
import { badges, gradeText } from "../tile.js";
import { figure } from "./card.js";

export function headline(shown, siblings, query) {
  const { wall, tile, status } = shown;
  const { vmaf, vmaf_error, psnr_db, psnr_error_db } = status?.estimates ?? {};
  const { vmaf_v1, vmaf_v1_error, vmaf_v1_phone, vmaf_v1_phone_error } = status?.estimates ?? {};
  const { shown_fps, source_fps } = status?.frame_rate ?? {};
  const fps = (value, unit) => number(value, Number.isInteger(value) ? 0 : 2, unit);
  const error = (value) => value > 0 && `± ${number(value, 1)}`;
  return element(
    "section.panel.headline",
    { "data-grade": !tile.stale && tile.grade, "data-stale": tile.stale },
    element(
      "div.reading",
      {},
      element("span.score", {}, number(tile.score)),
      element("span.grade", {}, gradeText(tile)),
    ),
    element(
      "div.identity",
      {},
      element(
        "h1",
        {},
        element("bdi", {}, tile.title ?? tile.channel),
        element("span.detail", {}, `${hasTitle(tile) ? ` · ${tile.channel}` : ""} / ${tile.point}`),
      ),
      element("div.status", {}, badges(tile, wall)),
      siblings.length > 1 && pointLinks(tile, siblings, query),
    ),
    element(
      "dl.figures",
      {},
      figure("Estimated VMAF", number(vmaf, 1), error(vmaf_error)),
      vmaf_v1 != null && [
        figure("VMAF v1", number(vmaf_v1, 1), error(vmaf_v1_error)),
        figure("VMAF v1, phone", number(vmaf_v1_phone, 1), error(vmaf_v1_phone_error)),
      ],
      figure("Estimated PSNR", number(psnr_db, 1, " dB"), error(psnr_error_db)),
      figure("Rate shown", fps(shown_fps, " fps"), source_fps && `of ${fps(source_fps)}`),
      figure("Delay", number(status?.calibration.delay_s, 2, " s")),
      status && fromParts("figures", shown),
    ),
  );
}

function pointLinks(tile, siblings, query) {
  const byName = siblings.toSorted((one, other) => one.point.localeCompare(other.point));
  const links = byName.map(({ channel, point, score, stale }) =>
    element(
      "a.button",
      { href: pointAddress(channel, point, query), "aria-current": point === tile.point && "page" },
      `${point} `,
      element("b", {}, number(stale ? null : score)),
    ),
  );
  return element("nav.siblings", { "aria-label": "The channel's points" }, links);
}
