/*
 * One member's Lease, its revocation and the failover that follows, in discrete time. Renewals, leaders and
 * time are unbounded. A tick can come between any two steps, so every delay and pause is covered.
 *
 * LEASE is how many ticks a leader waits. USABLE is the most ticks that can pass while a member counts on
 * one renewal: its share of the lease on the slowest clock allowed, rounded up.
 *
 * A version is only ever compared with the stored one, so each copy of it is one bit: is it still current?
 *
 * Left out: witnesses (ride-through.pml), the status (handoff.pml), a Lease that is deleted or restored,
 * and a change of leaseSeconds. The successor is taken to act from the moment a leader may grant to it.
 */
#include "checks.pml"

mtype = { one_owner, failover, resumed_after_lapse };
mtype = { IDLE, SENT, COMMITTED };

/* It runs out on the tick after the last one that it can span. */
#ifdef NO_MARGIN
#define FULL_VALIDITY (LEASE + 1)
#else
#define FULL_VALIDITY (USABLE + 1)
#endif

bool revoked;
bool successorActs;

/* Ticks until the member stops, and the same for the renewal in flight. */
byte validFor = FULL_VALIDITY;
byte renewalValidFor;
mtype renewal = IDLE;
bool memberIsCurrent = true;
/* A renewal that timed out, and can still commit. */
bool strayRenewal;

/* Two leaders act at once, as a paused ex-leader and its successor may. */
byte waitLeft[2] = LEASE;
bool leaderIsCurrent[2] = true;
/* Sent by either, or by any before them. */
bool revocationInFlight;

#ifdef NO_SELF_FENCE
#define MEMBER_ACTS true
#else
#define MEMBER_ACTS (validFor > 0)
#endif

#define countDown(ticks) ticks = (ticks > 0 -> ticks - 1 : 0)

/* Every write that was conditional on the old version is now bound to fail. */
inline bumpVersion() {
  memberIsCurrent = false;
  leaderIsCurrent[0] = false;
  leaderIsCurrent[1] = false;
  strayRenewal = false;
#ifndef UNCONDITIONAL_REVOCATION
  revocationInFlight = false
#endif
}

inline endRenewal() {
  renewal = IDLE;
  renewalValidFor = 0
}

/* Declared first, so that _pid is the index. */
active [2] proctype leader() {
  do
  /* The watch shows a renewal, which need not be the latest. */
  :: d_step { !leaderIsCurrent[_pid] -> waitLeft[_pid] = LEASE }
  :: d_step { !leaderIsCurrent[_pid] -> waitLeft[_pid] = LEASE; leaderIsCurrent[_pid] = true }
#ifdef UNCONDITIONAL_REVOCATION
  :: d_step { waitLeft[_pid] == 0 -> revocationInFlight = true }
#else
  :: d_step { waitLeft[_pid] == 0 && leaderIsCurrent[_pid] -> revocationInFlight = true }
#endif
  :: d_step { revoked -> successorActs = true }
  /* A new leader lists afresh, and counts from its election. */
  :: d_step { leaderIsCurrent[_pid] = true; waitLeft[_pid] = LEASE }
  od
}

active proctype clock() {
  do
  :: d_step { countDown(validFor); countDown(renewalValidFor); countDown(waitLeft[0]); countDown(waitLeft[1]) }
  od
}

active proctype member() {
  do
  /* A read that shows the revocation ends the member, so only one that does not is of use. */
  :: d_step { renewal == IDLE && !revoked -> memberIsCurrent = true }
  :: d_step { renewal == IDLE -> renewal = SENT; renewalValidFor = FULL_VALIDITY }
  :: d_step {
       renewal == COMMITTED ->
#ifdef COUNT_FROM_ANSWER
       renewalValidFor = FULL_VALIDITY;
#endif
       milestone(resumed_after_lapse, validFor == 0 && renewalValidFor > 0);
       validFor = renewalValidFor;
       endRenewal()
     }
  /* The request fails or times out, whatever became of the write. */
  :: d_step {
       renewal != IDLE ->
       strayRenewal = strayRenewal || (renewal == SENT && memberIsCurrent);
       memberIsCurrent = false;
       endRenewal()
     }
  od
}

active proctype apiServer() {
  do
  :: d_step { renewal == SENT && memberIsCurrent -> bumpVersion(); memberIsCurrent = true; renewal = COMMITTED }
  :: d_step { strayRenewal -> bumpVersion() }
  :: d_step { revocationInFlight -> bumpVersion(); revoked = true }
  od
}

active proctype observer() {
  do
  :: d_step {
       property(one_owner, !(MEMBER_ACTS && successorActs));
       milestone(failover, successorActs)
     }
  od
}
