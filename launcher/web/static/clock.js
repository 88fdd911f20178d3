// Clock times on an axis of ticks. The monitor gives each tick's time, since a log may have gaps.

const DAY = 86400;
const STEPS = [
  ...[1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1].flatMap((power) => [power, 2 * power, 5 * power]),
  ...[10, 30, 60, 120, 300, 600, 1800],
  ...[1, 2, 3, 6, 12].map((hours) => 3600 * hours),
  ...[1, 2, 7, 14, 28, 91, 364].map((days) => DAY * days),
];
const WIDTH = 85; // px for a date
const WRITTEN = /^(?:(\S+) )?((\d\d):(\d\d)(?::([\d.]+))?)(?: on (day (\d+)))?$/;

/** Reads "2017-12-22 13:51", "13:51:07" or "13:51 on day 2". */
function parse(text) {
  const [, date, time, hours, minutes, seconds = 0, day, days = 1] = text?.match(WRITTEN) ?? [];
  const midnight = date ? Date.parse(date) / 1000 : DAY * (days - 1);
  return { time, day: date ?? day ?? "", at: midnight + 3600 * hours + 60 * minutes + +seconds };
}

/** Plotly's marks for an axis `width` px wide, at the ticks where the clock passes a round time. */
export function clockMarks({ start, time }, [first, last], dt, width) {
  const room = ((last - first) * WIDTH) / width; // in ticks
  const step = STEPS.find((each) => each >= room * dt) ?? room * dt;
  const [tickvals, ticktext] = [[], []];
  let [before, labelled] = [NaN, ""];
  time.forEach((text, k) => {
    const { time, day, at } = parse(text);
    const [tick, round] = [start + k, Math.floor(at / step + 1e-9)];
    const passed = Math.abs(round - before) > 0;
    before = round;
    if (!passed || tick < first || tick < (tickvals.at(-1) ?? -Infinity) + 0.9 * room) return;
    const short = step >= 60 ? time.slice(0, 5) : step >= 1 ? time.slice(0, 8) : time;
    tickvals.push(tick);
    ticktext.push(step >= DAY ? day : day === labelled ? short : `${short}<br>${day}`);
    labelled = day;
  });
  return { tickvals, ticktext };
}
