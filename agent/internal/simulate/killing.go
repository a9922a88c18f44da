package simulate

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"tandem.job/agent/internal/state"
)

// These are some of the reasons for which the kubelet stops a container.
const (
	probeFailed  = "it failed a probe"
	newSandbox   = "the sandbox is replaced"
	podEnded     = "the pod has ended"
	pastDeadline = "the pod is failed for its start deadline"
)

func (k *kubelet) wakeWaiting() {
	for _, t := range k.waiting {
		t.wakeAfter(0)
	}
}

// await is for a condition that changes only when a container or a hook ends.
func (k *kubelet) await(t *thread, condition func() bool, limit time.Duration) {
	k.waiting = append(k.waiting, t)
	for end := k.pod.now + limit; !condition() && k.pod.now < end; {
		t.pause(end - k.pod.now)
	}
	k.waiting = slices.DeleteFunc(k.waiting, func(other *thread) bool { return other == t })
}

// killPod stops all containers at once. Only the signal of a native sidecar waits for those that started after it.
func (k *kubelet) killPod(why string) {
	p, left := k.pod, 0
	for i, c := range p.all {
		if !c.isRunning() {
			continue
		}
		var outlasts []*container
		if c.isNative() {
			outlasts = p.all[i+1:]
		}
		left++
		r := c.run
		p.spawn(0, func(t *thread) {
			k.killContainer(t, r, why, outlasts)
			left--
			k.wakeWaiting()
		})
	}
	k.await(k.worker, func() bool { return left == 0 }, horizon)
}

// killContainer follows the kubelet's function of that name, which counts in whole seconds.
func (k *kubelet) killContainer(t *thread, r *run, why string, outlasts []*container) {
	p := k.pod
	if r.exited {
		return
	}
	grace := time.Duration(*cmp.Or(k.grace, p.Spec.Grace, new(30))) * time.Second
	p.note(r.Name, "the kubelet stops it within %v: %s", grace, why)
	r.stop, r.stopBegan, r.stopEnds = why, p.now, p.now+min(grace, p.Plan.PodGrace.Duration())
	spend := func(until func() bool) {
		began := p.now
		k.await(t, until, grace)
		grace -= (p.now - began).Truncate(time.Second)
	}
	if hook := r.Lifecycle.PreStop; hook != nil && grace > 0 {
		call := k.callHook(r, hook, 20*time.Millisecond+p.between(0, p.story.HookLate.Duration()), true)
		spend(func() bool { return call.done })
		// A deletion's short grace period can be over before the hook has started.
		r.hookWorked = r.hookWorked && p.now >= call.began
		p.checkPreStop(r, call)
	}
	spend(func() bool { return !slices.ContainsFunc(outlasts, (*container).isRunning) })
	if r.toldToStop == notYet {
		r.toldToStop = p.now
	}
	r.signal(cmp.Or(syscall.Signal(r.program.StopSignal), syscall.SIGTERM))
	k.await(t, func() bool { return r.exited }, max(grace, 2*time.Second))
	if !r.exited {
		r.stopEnds = min(r.stopEnds, p.now)
		r.killWhole()
	}
}

type hookCall struct {
	began        time.Duration
	done, failed bool
}

func (k *kubelet) callHook(r *run, hook *Handler, latency time.Duration, isPreStop bool) *hookCall {
	p := k.pod
	call := &hookCall{began: p.now + latency}
	finish := func(failed bool) {
		call.done, call.failed = true, failed
		k.wakeWaiting()
	}
	args := agentArgs(hook.Exec.Command)
	cannotRun := isPreStop && p.oneIn(p.story.HookFailsOneIn)
	r.hookWorked = isPreStop && args != nil && !cannotRun && latency < p.skew()-slack
	p.after(latency, func() {
		switch {
		case hook.Sleep != nil:
			p.after(time.Duration(hook.Sleep.Seconds)*time.Second, func() { finish(false) })
		case r.exited || cannotRun:
			p.note(r.Name, "its hook cannot run")
			p.met["failed hook"] = p.met["failed hook"] || cannotRun
			finish(true)
		case args == nil:
			p.after(r.program.Hook.Duration(), func() { finish(r.exited) })
		default:
			p.note(r.Name, "hook %s is called", args[0])
			a := r.startHookAgent(args[0], args[1])
			a.onExit = func() {
				p.note(r.Name, "hook %s ends with %d", args[0], a.code)
				if isPreStop && a.code != state.KilledCode && r.toldToStop == notYet {
					r.toldToStop = p.now
				}
				finish(a.code != 0)
			}
			if !isPreStop && p.story.DropsPostStart {
				p.after(slack, func() {
					if !a.exited {
						p.note("kubelet", "restarts, and forgets the hook of %s", r.Name)
						a.onExit, p.met["dropped hook"] = func() { finish(false) }, true
						a.die(state.KilledCode)
					}
				})
			}
		}
	})
	return call
}
