package pipeline

const HoldPerNeighbor = holdPerNeighbor

var Pick = pick
