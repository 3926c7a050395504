// Places the routers of a fabric.

// layout returns a point { x, y } for each name, with both from 0 to 1. pairs lists the names that are joined.
// The same fabric always gets the same picture.
export function layout(names, pairs) {
  const index = new Map(names.map((name, i) => [name, i]));
  const neighbors = names.map(() => new Set());
  for (const [a, b] of pairs) {
    neighbors[index.get(a)].add(index.get(b));
    neighbors[index.get(b)].add(index.get(a));
  }
  // A dense fabric is clearest on the circle, where no link passes under a router.
  const isDense = neighbors.every((set) => set.size >= names.length / 4 && set.size > 2);
  // Any other starts with neighbours side by side, so that a ring does not settle as a figure of eight.
  const order = isDense ? names.map((_, i) => i) : depthFirst(neighbors);
  const points = [];
  order.forEach((router, place) => {
    const angle = (2 * Math.PI * place) / names.length;
    points[router] = { x: Math.sin(angle), y: -Math.cos(angle) };
  });
  if (!isDense) {
    relax(points, names.map((_, i) => hopsFrom(i, neighbors)));
  }
  for (const axis of ["x", "y"]) {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    points.forEach((point) => (point[axis] = high - low > 0.3 ? (point[axis] - low) / (high - low) : 0.5));
  }
  return new Map(names.map((name, i) => [name, points[i]]));
}

// depthFirst lists the routers in the order in which a walk along the links first meets them.
function depthFirst(neighbors) {
  const met = new Set();
  const waiting = neighbors.map((_, router) => router).reverse();
  while (waiting.length > 0) {
    const router = waiting.pop();
    if (!met.has(router)) {
      met.add(router);
      waiting.push(...neighbors[router]);
    }
  }
  return [...met];
}

// hopsFrom counts the hops to each router. One that cannot be reached counts as just beyond the furthest.
function hopsFrom(start, neighbors) {
  const hops = new Map([[start, 0]]);
  for (const [router, distance] of hops) {
    for (const next of neighbors[router]) {
      if (!hops.has(next)) {
        hops.set(next, distance + 1);
      }
    }
  }
  const beyond = Math.max(...hops.values()) + 1;
  return neighbors.map((_, router) => hops.get(router) ?? beyond);
}

// relax moves the points until their distances are close to their hops. This is stress majorisation.
function relax(points, hops) {
  const rounds = Math.min(300, Math.ceil(2e7 / points.length ** 2));
  for (let round = 0; round < rounds; round++) {
    points.forEach((point, i) => {
      let [x, y, weights] = [0, 0, 0];
      points.forEach((other, j) => {
        if (i !== j) {
          const [dx, dy] = [point.x - other.x, point.y - other.y];
          const stretch = hops[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
          const weight = 1 / hops[i][j] ** 2;
          x += weight * (other.x + stretch * dx);
          y += weight * (other.y + stretch * dy);
          weights += weight;
        }
      });
      if (weights > 0) {
        [point.x, point.y] = [x / weights, y / weights];
      }
    });
  }
}
