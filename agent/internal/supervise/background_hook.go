package supervise

import (
	"slices"
	"time"

	"tandem.job/agent/internal/state"
)

// A primary that is not wrapped leaves no trace of its start. It is taken to work after this long, or start-timeout if that is longer.
const unseenStartTime = 20 * time.Second

// runBackgroundHook runs a postStart hook that ran after the primary's start without tandem, and may now be ahead of it.
// A failure that may be due to that ends the primary's wait, and the hook gets another run.
func (s *sidecar) runBackgroundHook() error {
	for pause, heldUntil := time.Second, time.Now(); ; pause = min(2*pause, 8*time.Second) {
		s.look()
		if _, final := s.seen.Outcome(); final && s.record.HookFailed {
			// There is no primary left for the hook to reach, and the sidecar is about to be stopped.
			return nil
		}
		began := time.Now()
		if slices.ContainsFunc(s.seen.InitWaits, func(w state.Seen[state.InitWait]) bool { return w.Held || !w.Record.Passed }) {
			heldUntil = began
		}
		err := s.runHook(s.run.PostStart)
		// A failure counts only if a primary has worked throughout, and had a moment to come up.
		s.seen.ReadPrimaries(s)
		isEarly := !slices.ContainsFunc(s.seen.Primaries, func(p state.PrimaryState) bool {
			if !p.Wrapped {
				return began.Sub(heldUntil) > max(s.plan.StartTimeout.Duration(), unseenStartTime)
			}
			return p.Works() && began.Sub(time.UnixMilli(p.Record.Started)) > time.Second
		})
		if s.record.HookFailed = err != nil && isEarly; s.lock != nil {
			s.save()
		}
		if !s.record.HookFailed || s.awaitExit(in(pause)) {
			return err
		}
	}
}
