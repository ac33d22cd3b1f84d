/*
 * One shard that has work in it, between two members: the wait for a quiet moment, the pause, an order to move that the
 * operator postpones or takes back, and a leaving pod's deadline. The status is written at most WRITES times, and a
 * member may be any number of versions behind. So an order may be taken back after its release has begun, or has ended.
 *
 * There is no time here: a pause may end, and a deadline may come, at any moment. The operator may believe anything
 * about which shards are busy. Its writes are in order and a revoked member has stopped, as handoff.pml and lease.pml check.
 *
 * Left out: keys, nested calls, streamSeconds, and that the shard does move in the end.
 */
#include "checks.pml"

mtype = {
  one_owner, work_is_kept, release_is_final,
  moved_after_pause, moved_when_postponed, moved_when_taken_back, stayed_when_taken_back, cut_at_deadline
};

#define NOBODY 2
#define MOST_WORK 2

/* What the status wants of the owner. */
#define KEEP 0
#define RELEASE 1
#define POSTPONED 2

/* How far a member has got with its grant. Until it is SHUT, the shard is in service. */
#define NONE 0
#define HELD 1
#define WAITING 2
#define PAUSED 3
#define SHUT 4

typedef Status {
  unsigned owner : 2 = NOBODY;
  unsigned order : 2;
  unsigned epoch : 3;
  /* The owner's state says that it is leaving, as with maintenance.drain. */
  unsigned leaving : 1
};
Status history[WRITES + 1];
byte stored;

typedef Member {
  unsigned view : 3;
  unsigned stage : 3;
  unsigned epoch : 3;
  unsigned work : 2;
  unsigned hasDeadline : 1;
  unsigned released : 3;
  unsigned acknowledged : 3;
  /* It drains of its own accord, before any status says so. */
  unsigned draining : 1;
  unsigned revoked : 1
};
Member member[2];

#define latest history[stored]
#define owning member[latest.owner]

inline commit(newOwner, newOrder, newEpoch, newLeaving) {
  history[stored + 1].owner = newOwner;
  history[stored + 1].order = newOrder;
  history[stored + 1].epoch = newEpoch;
  history[stored + 1].leaving = newLeaving;
  stored++
}

#define me member[_pid]
#define seen history[me.view]
#define IS_LEAVING (me.draining || (seen.owner == _pid && seen.leaving))

#ifdef DEADLINE_FOR_BALANCING
#define HAS_DEADLINE (me.draining || seen.order == RELEASE)
#elif defined(DEADLINE_OUTLIVES_LEAVING)
#define HAS_DEADLINE (me.draining || (seen.order == RELEASE && seen.leaving) || me.hasDeadline)
#else
#define HAS_DEADLINE (me.draining || (seen.order == RELEASE && seen.leaving))
#endif

#ifdef SHUT_SHARD_REOPENS
#define MAY_BE_CALLED_OFF true
#else
#define MAY_BE_CALLED_OFF (me.stage != SHUT)
#endif

#ifdef RELEASE_FORGOTTEN
#define IS_NEW_GRANT (seen.epoch > me.released || seen.order == KEEP)
#else
#define IS_NEW_GRANT (seen.epoch > me.released)
#endif

inline letGo() {
  me.released = me.epoch;
  me.stage = NONE;
  me.epoch = 0;
  me.work = 0;
  me.hasDeadline = false
}

inline follow() {
  if
  :: seen.owner == _pid && me.stage == NONE && IS_NEW_GRANT ->
     me.epoch = seen.epoch;
     if
     :: seen.order == KEEP && !me.draining -> me.stage = HELD
     :: else -> letGo()
     fi
  :: seen.owner == _pid && me.stage != NONE && seen.order == KEEP && !me.draining && MAY_BE_CALLED_OFF ->
     property(release_is_final, me.stage != SHUT);
     milestone(stayed_when_taken_back, me.stage == PAUSED);
     me.stage = HELD;
     me.hasDeadline = false
  :: seen.owner == _pid && me.stage != NONE && me.stage != SHUT && (seen.order != KEEP || me.draining) ->
     me.stage = (me.stage == HELD -> WAITING : me.stage);
     me.hasDeadline = HAS_DEADLINE
  :: else
  fi
}

/* Whether the pod was leaving when the shard shut. Only the properties read it. */
bit shutWhileLeaving[2];

inline shut() {
  me.stage = SHUT;
  shutWhileLeaving[_pid] = IS_LEAVING
}

#ifdef SHUT_SHARD_ADMITS
#define ADMITS (me.stage != NONE)
#else
/* A pause admits what the work in flight needs, and so does a shard that has shut for a deadline. */
#define ADMITS (me.stage == HELD || me.stage == WAITING || me.work > 0)
#endif

#ifdef PAUSE_ENDS_IN_RELEASE
#define IS_QUIET (me.work == 0 || me.stage == PAUSED)
#else
#define IS_QUIET (me.work == 0)
#endif

/* Declared first, so that _pid is the index. */
active [2] proctype serving() {
end:
  do
  :: d_step { !me.revoked && me.view < stored -> me.view++; follow() }
  :: d_step { !me.revoked && me.stage != NONE -> me.draining = !me.draining; follow() }
  :: d_step { me.work < MOST_WORK && ADMITS -> me.work++ }
  :: d_step { me.work > 0 -> me.work-- }
  :: d_step { me.stage == WAITING && me.work > 0 -> me.stage = PAUSED }
  :: d_step { me.stage == PAUSED && me.work > 0 -> me.stage = WAITING }
  :: d_step {
       (me.stage == WAITING || me.stage == PAUSED) && (IS_QUIET || me.hasDeadline) ->
       milestone(moved_after_pause, me.stage == PAUSED && me.work == 0);
       shut()
     }
  /* The app has let go, or the time is up. Every release has such a time, so all work that it finds is at risk. */
  :: d_step {
       me.stage == SHUT ->
       property(work_is_kept, me.work == 0 || shutWhileLeaving[_pid]);
       milestone(cut_at_deadline, me.work > 0);
       shutWhileLeaving[_pid] = false;
       letGo()
     }
  :: d_step { !me.revoked && me.acknowledged < me.released -> me.acknowledged = me.released }
  /* A failover cuts work, and may. */
  :: d_step {
       !me.revoked ->
       letGo();
       me.revoked = true;
       me.view = 0;
       me.released = 0;
       me.acknowledged = 0;
       me.draining = false;
       shutWhileLeaving[_pid] = false
     }
  od
}

#ifdef POSTPONED_COUNTS_AS_RELEASED
#define OWNER_LET_GO (owning.acknowledged >= latest.epoch || latest.order == POSTPONED)
#else
#define OWNER_LET_GO (owning.acknowledged >= latest.epoch)
#endif
#define IS_FREE (latest.owner == NOBODY || owning.revoked || OWNER_LET_GO)

inline grantTo(id) {
  d_step {
    stored < WRITES && IS_FREE ->
    milestone(moved_when_postponed, latest.order == POSTPONED && !owning.revoked);
    milestone(moved_when_taken_back,
      stored > 2 && latest.order == KEEP && history[stored - 1].epoch == latest.epoch &&
      !owning.revoked && !owning.draining);
    commit(id, KEEP, latest.epoch + 1, false)
  }
}

/* It may not have seen an acknowledgement yet, so it can change any order at any time. */
inline want(newOrder, newLeaving) {
  d_step {
    stored < WRITES && latest.owner != NOBODY && (latest.order != newOrder || latest.leaving != newLeaving) ->
    commit(latest.owner, newOrder, latest.epoch, newLeaving)
  }
}

active proctype operating() {
end:
  do
  :: grantTo(0)
  :: grantTo(1)
  :: want(KEEP, false)
  :: want(RELEASE, false)
  :: want(POSTPONED, false)
  :: want(RELEASE, true)
  od
}

active proctype observer() {
  do
  :: d_step { property(one_owner, member[0].stage == NONE || member[1].stage == NONE) }
  od
}
