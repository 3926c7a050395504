package filters

import (
	"strconv"

	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

// accounts numbers the rules for the dataplane. A rule keeps its number, and so
// its counts and its policer's state, for as long as it stays the same.
type accounts struct {
	byKey map[string]*account
	taken [abi.RuleAccounts]bool
	next  uint32
}

type account struct {
	key    string
	number uint32
	users  int
	// before is what earlier rules counted under its number.
	before filter.Count
}

// acquire returns an account for each key. A key may come several times, and
// then has several. open prepares numbers for new rules.
func (a *accounts) acquire(keys []string, open func([]uint32) []filter.Count) []*account {
	list, seen := make([]*account, len(keys)), map[string]int{}
	var fresh []*account
	var numbers []uint32
	for i, key := range keys {
		if seen[key]++; seen[key] > 1 {
			key += "\x00" + strconv.Itoa(seen[key])
		}
		if list[i] = a.byKey[key]; list[i] == nil {
			for a.taken[a.next] { // the limits on rules leave some free
				a.next = (a.next + 1) % abi.RuleAccounts
			}
			list[i], a.taken[a.next] = &account{key: key, number: a.next}, true
			a.byKey[key], fresh, numbers = list[i], append(fresh, list[i]), append(numbers, a.next)
		}
		list[i].users++
	}
	for i, count := range open(numbers) {
		fresh[i].before = count
	}
	return list
}

func (a *accounts) release(list []*account) {
	for _, one := range list {
		if one.users--; one.users == 0 {
			a.taken[one.number] = false
			delete(a.byKey, one.key)
		}
	}
}
