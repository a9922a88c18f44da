//go:build quiet

package main

import "testing"

func TestTheRuntimesPeriodIsTheOneThatWasLengthened(t *testing.T) {
	if forcedCollectionPeriod != never {
		t.Fatalf("runtime.forcegcperiod is %d, so this Go release wakes an idle agent; see sysmon in runtime/proc.go", forcedCollectionPeriod)
	}
}
