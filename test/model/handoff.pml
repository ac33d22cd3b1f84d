/*
 * One shard's status under two operators: grants, handoff, failover, epochs and terms. The status is
 * written at most WRITES times, and terms go up to TERMS. Every reader may be any number of versions behind.
 *
 * There is no time here. A member is valid until it is revoked and never after, which lease.pml and
 * ride-through.pml check. An operator may be elected at any moment, and the one before it goes on until it
 * reads a later term, so nothing rests on the timing of the leader Lease.
 *
 * Left out: the wall-clock floor on epochs, a status that is deleted or restored, and the app.
 */
#include "checks.pml"

mtype = {
  one_owner, epochs_rise, terms_rise, only_committed_grants,
  handoff, failover, leader_change, ex_leader_write_refused
};

#define NOBODY 3

typedef Status {
  unsigned owner : 2 = NOBODY;
  unsigned releasing : 1;
  unsigned epoch : 3;
  unsigned term : 2
};

/* Every committed version. Readers hold an index. */
Status history[WRITES + 1];
byte stored;

typedef Member {
  unsigned view : 3;
  /* The epoch that it acts under, or 0. */
  unsigned acting : 3;
  /* The highest epoch that it has let go, and the copy of that in its Lease. */
  unsigned released : 3;
  unsigned acknowledged : 3;
  unsigned revoked : 1
};
Member member[MEMBERS];

typedef Operator {
  unsigned view : 3;
  /* 0 while it does not lead. */
  unsigned term : 2;
  /* The version that its write in flight was decided from. */
  unsigned base : 3;
  unsigned writing : 1;
  unsigned grants : 1
};
Operator operator[2];
Status write[2];
byte lastTerm;

hidden byte i, version, count, isCommitted;

#define op operator[_pid]
#define seen history[op.view]
#define latest history[stored]

inline set(status, newOwner, newReleasing, newEpoch, newTerm) {
  status.owner = newOwner;
  status.releasing = newReleasing;
  status.epoch = newEpoch;
  status.term = newTerm
}

inline send(newOwner, newReleasing, newEpoch, isGrant) {
  set(write[_pid], newOwner, newReleasing, newEpoch, op.term);
  op.base = op.view;
  op.writing = true;
  op.grants = isGrant
}

inline endWrite() {
  set(write[_pid], NOBODY, false, 0, 0);
  op.base = 0;
  op.writing = false;
  op.grants = false
}

#ifdef LATER_TERM_IGNORED
#define MAY_DECIDE (op.term != 0 && !op.writing && stored < WRITES)
#else
#define MAY_DECIDE (op.term != 0 && !op.writing && stored < WRITES && seen.term <= op.term)
#endif

/* Both facts are final, so a late watch of the Leases only delays the decision. */
#if defined(GRANT_BEFORE_ACKNOWLEDGEMENT)
#define OWNER_LET_GO seen.releasing
#elif defined(ACKNOWLEDGEMENT_WITHOUT_EPOCH)
#define OWNER_LET_GO (member[seen.owner].acknowledged != 0)
#else
#define OWNER_LET_GO (member[seen.owner].acknowledged >= seen.epoch)
#endif
#define IS_FREE (seen.owner == NOBODY || member[seen.owner].revoked || OWNER_LET_GO)

#ifdef EPOCH_REUSE
#define NEXT_EPOCH (seen.epoch == 0 -> 1 : seen.epoch)
#else
#define NEXT_EPOCH (seen.epoch + 1)
#endif

#ifdef UNCONDITIONAL_STATUS_WRITE
#define CONDITION_HOLDS true
#else
#define CONDITION_HOLDS (op.base == stored)
#endif

#define grantTo(id) d_step { MAY_DECIDE && id < MEMBERS && IS_FREE -> send(id, false, NEXT_EPOCH, true) }

/* Declared first, so that _pid is the index. */
active [2] proctype operating() {
end:
  do
  /* They are alike, so they take turns. A new leader starts from a fresh list. */
  :: d_step { lastTerm < TERMS && lastTerm % 2 == _pid -> lastTerm++; op.term = lastTerm; op.view = stored }
  :: d_step { op.term != 0 && op.view < stored -> op.view++ }
  :: grantTo(0)
  :: grantTo(1)
  :: grantTo(2)
  :: d_step { MAY_DECIDE && seen.owner != NOBODY && IS_FREE -> send(NOBODY, false, seen.epoch, false) }
  :: d_step { MAY_DECIDE && seen.owner != NOBODY && !seen.releasing -> send(seen.owner, true, seen.epoch, false) }
  :: d_step { MAY_DECIDE && seen.term != op.term -> send(seen.owner, seen.releasing, seen.epoch, false) }
  /* The write reaches the API server. */
  :: d_step {
       op.writing && stored < WRITES && CONDITION_HOLDS ->
       property(epochs_rise,
         (op.grants -> write[_pid].epoch > latest.epoch :
           write[_pid].epoch == latest.epoch && (write[_pid].owner == latest.owner || write[_pid].owner == NOBODY)));
       property(terms_rise, write[_pid].term >= latest.term);
       milestone(leader_change, op.grants && latest.term != 0 && write[_pid].term > latest.term);
       stored++;
       set(latest, write[_pid].owner, write[_pid].releasing, write[_pid].epoch, write[_pid].term);
       endWrite()
     }
  /* It conflicts, or is lost. */
  :: d_step {
       op.writing ->
       milestone(ex_leader_write_refused, op.grants && !CONDITION_HOLDS && write[_pid].term < latest.term);
       endWrite()
     }
  od
}

#define self (_pid - 2)
#define me member[self]

/* A grant is held, then releasing, then released, and never goes back. */
inline follow(status) {
  if
  :: status.owner != self -> me.acting = 0
  :: status.owner == self && status.epoch > me.released && status.epoch != me.acting ->
     me.acting = (status.releasing -> 0 : status.epoch);
     me.released = (status.releasing -> status.epoch : me.released)
  :: else
  fi
}

active [MEMBERS] proctype owning() {
end:
  do
  :: d_step { !me.revoked && me.view < stored -> me.view++; follow(history[me.view]) }
#ifdef GRANT_BEFORE_COMMIT
  :: d_step { !me.revoked && write[0].owner == self -> follow(write[0]) }
#endif
  /* It stops because it was asked to, or because its pod is draining. */
  :: d_step { me.acting != 0 -> me.released = me.acting; me.acting = 0 }
  :: d_step { !me.revoked && me.acknowledged < me.released -> me.acknowledged = me.released }
  :: d_step {
       !me.revoked ->
       me.revoked = true;
       me.view = 0;
       me.acting = 0;
       me.released = 0;
       me.acknowledged = 0
     }
  od
}

#define before history[stored - 1]
#define TOOK_OVER (stored > 1 && latest.owner != NOBODY && member[latest.owner].acting == latest.epoch && \
  before.owner != NOBODY && before.owner != latest.owner)

active proctype observer() {
  do
  :: d_step {
       count = 0;
       for (i : 0 .. MEMBERS - 1) {
         count = count + (member[i].acting != 0);
         isCommitted = false;
         for (version : 1 .. stored) {
           isCommitted = isCommitted || (history[version].owner == i && history[version].epoch == member[i].acting)
         }
         property(only_committed_grants, member[i].acting == 0 || isCommitted)
       }
       property(one_owner, count <= 1);
       milestone(handoff, TOOK_OVER && before.releasing && member[before.owner].acknowledged == before.epoch);
       milestone(failover, TOOK_OVER && !before.releasing && member[before.owner].revoked)
     }
  od
}
