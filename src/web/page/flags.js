// Whether figures can be taken at face value, and why not. The worst comes first.

/** @import { Query, Switch } from "./types.js" */
/** @import { Flag } from "./widgets.js" */

import { counted } from "./format.js";

export const STRADDLING =
  "Such an entry matches packets on both sides of the query, and no counter can tell them apart. " +
  "So even a zero may not mean that there is no traffic.";

/** @type {(entries: number) => string} */
export const straddle = (entries) => counted(entries, "entry straddles", "entries straddle");

/** @type {(flags: Flag[]) => number} A number to sort by. */
export const gravity = ([worst]) => ["good", "plain", "warn", "bad"].indexOf(worst.tone);

/** @type {(tone: Flag["tone"], label: string, meaning: string) => Flag} */
const flag = (tone, label, meaning) => ({ tone, label, meaning });

/** @param {Query} query */
export function queryFlags({ state, last }) {
  if (!last) return [flag("plain", "no answer yet", "The first answer comes at the end of a window.")];
  const { missing, suspended, gaps, straddling } = last;
  const switches = (/** @type {number} */ number) => counted(number, "switch", "switches");
  return [
    state === "stale" && flag("bad", "stale", "The server has stopped answering. These are its last figures."),
    missing > suspended &&
      flag(
        "bad",
        `incomplete: missing ${switches(missing - suspended)}`,
        "What a switch has counted but not reported lands in a later window.",
      ),
    suspended > 0 &&
      flag(
        "bad",
        `incomplete: over budget on ${switches(suspended)}`,
        "A switch that has no counters to spare does not count this query until it has.",
      ),
    gaps > 0 &&
      flag("warn", counted(gaps, "gap", "gaps"), "Traffic may have been lost for good, so the total may be low."),
    straddling > 0 && flag("warn", straddle(straddling), STRADDLING),
    state === "complete" && flag("good", "complete", "Every switch counts this query, and has reported."),
  ].filter((flag) => flag !== false);
}

/** @param {Switch} row */
export function switchFlags({ reporting, suspended }) {
  return [
    !reporting && flag("bad", "silent", "Its agent has not reported lately, so answers are incomplete."),
    suspended > 0 &&
      flag(
        "bad",
        `over budget: ${counted(suspended, "query", "queries")} suspended`,
        "They resume when the switch has counters to spare.",
      ),
    reporting && flag("good", "reporting", "Its agent sends readings."),
  ].filter((flag) => flag !== false);
}
