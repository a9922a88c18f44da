//go:build quiet

package main

import (
	"time"
	_ "unsafe"
)

// The runtime forces a collection each period, and its monitor thread wakes twice in one to check. No setting changes that.
// Linking to the variable takes -ldflags=-checklinkname=0, hence the build tag: a plain build differs only in waking.
//
//go:linkname forcedCollectionPeriod runtime.forcegcperiod
var forcedCollectionPeriod int64

const never = int64(50 * 365 * 24 * time.Hour)

// An idle agent allocates nothing, and a busy one still collects as its heap grows.
func init() {
	// A Go release that has changed or dropped the variable is left as it is.
	if forcedCollectionPeriod == int64(2*time.Minute) {
		forcedCollectionPeriod = never
	}
}
