// Writes numbers for people.

function scaled(value, unit) {
  const prefixes = ["", "k", "M", "G", "T"];
  let step = 0;
  for (; value >= 999.5 && step < prefixes.length - 1; step++) {
    value /= 1000;
  }
  return `${Number(value < 1 ? value.toFixed(2) : value.toPrecision(3))}\u00a0${prefixes[step]}${unit}`;
}

// A rate that is not known is a dash.
export const bitRate = (value) => (value == null ? "–" : scaled(value, "bit/s"));
export const packetRate = (value) => (value == null ? "–" : scaled(value, "pps"));

const grouped = new Intl.NumberFormat("en");
export const count = (value) => (value == null ? "–" : grouped.format(value));

export const percent = (share) => `${Math.round(100 * share)}%`;

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, name] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)}\u00a0${name}`;
}

// naturally compares names and addresses so that 9 comes before 10.
export const naturally = new Intl.Collator("en", { numeric: true }).compare;
