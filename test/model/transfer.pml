/*
 * One shard's state, as the shard moves among MEMBERS pods under at most GRANTS grants. Each sidecar may be
 * any number of versions of the status behind, and may skip versions. The last OLD_SIDECARS pods run a 0.1.0
 * sidecar, and a 0.1.0 operator may make any write. At most FAILOVERS members are revoked.
 *
 * There is no time here, so any wait may run out. Writes of the status are in order and a revoked member
 * never acts again, which handoff.pml and lease.pml check. A member may give its grant up at any moment,
 * which covers being asked to. A revoked member comes back in the same pod, whose app has kept its memory.
 *
 * The app applies a shard's PUTs and DELETEs in the order in which they were sent, or not at all, even if the
 * sidecar has stopped waiting for one. APP_REORDERS shows that this is needed.
 *
 * Left out: idempotency records, which travel with the offer, and an app that restarts.
 */
#include "checks.pml"

mtype = {
  fresh_state, start_before_call, later_state_kept,
  warm_past_unused_grant, warm_on_same_member, cold_over_stale_state, cold_after_cut
};

#define NOBODY 3
#define isOld(id) (id >= MEMBERS - OLD_SIDECARS)

/*
 * The status as each grant's write left it, by epoch. The versions in between can only end a grant that was let go
 * or make a start cold, which a member may do anyway.
 */
typedef Grant {
  unsigned owner : 2 = NOBODY;
  unsigned from : 2 = NOBODY
};
Grant history[GRANTS + 1];
byte stored;
/* The latest status: the owner, and the shard's entry in status.transfers. */
byte owner = NOBODY, entry = NOBODY;

/* The phases of a grant. */
#define NONE 0
#define GRANTED 1
#define FETCHED 2
#define PUTTING 3
#define COLD 4
#define DELETING 5
#define STARTED 6
#define ACTING 7

/* A state is the epoch of the last grant that acted on it, or one of these. */
#define EMPTY 0
#define PARTIAL 7

typedef Member {
  unsigned view : 3;
  unsigned phase : 3;
  unsigned revoked : 1;
  /* The epoch that it holds, or has let go while its view still lists it. */
  unsigned epoch : 3;
  unsigned source : 2;
  /* What the source has sent. */
  unsigned bytes : 3;
  unsigned isUnused : 1;
  unsigned offers : 1;
  /* The ended grant whose DELETE is still to be sent. */
  unsigned owed : 3;
  /* Its Lease. */
  unsigned acknowledged : 3;
  unsigned listsUnused : 1;
  unsigned listsOffer : 1
};
Member member[MEMBERS];

typedef App {
  unsigned state : 3;
  /* The grant whose PUT or DELETE it applied last. */
  unsigned begun : 3;
  unsigned isPut : 1;
  /* The epoch of a trailing DELETE that is on its way. */
  unsigned forgets : 3
};
App app[MEMBERS];

byte lastActed, failovers;
hidden byte i, version;

/* Forgets what nobody will read, so that equal futures are one state. */
inline trim() {
  for (version : 1 .. stored) {
    i = history[version].owner;
    if
    :: i != NOBODY && member[i].view >= version ->
       history[version].from = NOBODY;
       history[version].owner = (member[i].view > version -> NOBODY : i)
    :: else
    fi
  }
  /* A loop cannot end a d_step. */
  skip
}

#define holder member[owner]
#define IS_ACKNOWLEDGED (holder.acknowledged == stored)

#if defined(OLD_OFFER_BEATS_UNUSED)
#define AFTER_RELEASE (holder.listsOffer -> owner : (holder.listsUnused -> entry : NOBODY))
#elif defined(NO_OFFER_MEANS_UNUSED)
#define AFTER_RELEASE (holder.listsOffer && !holder.listsUnused -> owner : entry)
#else
#define AFTER_RELEASE (holder.listsUnused -> entry : (holder.listsOffer -> owner : NOBODY))
#endif

#ifdef ENTRY_SURVIVES_FAILOVER
#define AFTER_FAILOVER entry
#else
#define AFTER_FAILOVER NOBODY
#endif

#ifdef OLD_OPERATOR_KEEPS_ENTRY
#define AFTER_OLD_OPERATOR entry
#else
#define AFTER_OLD_OPERATOR NOBODY
#endif

inline free() {
  holder.acknowledged = 0;
  holder.listsUnused = false;
  holder.listsOffer = false;
  owner = NOBODY
}

/* The pods that run this sidecar are alike, so they get their first grants in order. */
byte used;
#define grantTo(id) d_step { \
  id < MEMBERS && (id <= used || isOld(id)) && owner == NOBODY && stored < GRANTS && !member[id].revoked -> \
  stored++; owner = id; entry = (isOld(id) -> NOBODY : entry); \
  history[stored].owner = id; history[stored].from = entry; \
  used = (id == used -> used + 1 : used) }

#define self _pid
#define me member[self]
#define mine app[self]
#define seen history[me.view]

inline endGrant() {
  me.owed = (me.phase == GRANTED || me.phase == FETCHED || me.phase == NONE || isOld(self) -> me.owed : me.epoch);
  me.phase = NONE;
  me.source = 0;
  me.bytes = EMPTY
}

inline follow() {
  endGrant();
  me.isUnused = false;
  me.epoch = 0;
  if
  :: seen.owner == self -> me.epoch = me.view; me.phase = GRANTED; me.source = seen.from
  :: else
  fi;
  trim()
}

/* The start's own call replaces whatever the app had, so nothing is on offer or owed after it. */
inline beginCall(newPhase) {
  me.phase = newPhase;
  me.source = 0;
  me.offers = false;
#ifndef OWED_DELETE_KEPT
  me.owed = 0
#endif
}

inline apply(newState, byPut) {
  mine.state = newState;
  mine.begun = me.epoch;
  mine.isPut = byPut
}

#ifdef APP_REORDERS
#define APP_IS_IDLE true
#else
#define APP_IS_IDLE (mine.forgets == 0)
#endif

#define giver member[me.source]
#define ASKS (me.phase == GRANTED && !isOld(self) && me.source != NOBODY)
#define IS_GIVEN (giver.offers && giver.view == me.epoch)

#ifdef CALL_BEFORE_PUT
#define MAY_ACT (me.phase == STARTED || me.phase == PUTTING)
#else
#define MAY_ACT (me.phase == STARTED)
#endif

/* Declared first, so that _pid is the index. */
active [MEMBERS] proctype owning() {
end:
  do
  :: d_step { me.view < stored -> me.view++; follow() }
  :: d_step { me.view + 1 < stored -> me.view = stored; follow() }

  /* The GET, whole or cut short. Whatever else goes wrong, and any wait that runs out, makes the start cold. */
  :: d_step { ASKS && IS_GIVEN -> me.bytes = app[me.source].state; me.phase = FETCHED }
  :: d_step { ASKS && IS_GIVEN -> me.bytes = PARTIAL; me.phase = FETCHED }
  :: d_step { me.phase == FETCHED -> beginCall(PUTTING) }
  :: d_step {
       me.phase == PUTTING && APP_IS_IDLE ->
       apply(me.bytes, true);
#ifdef CUT_SHORT_AS_WHOLE
       me.phase = STARTED;
#else
       me.phase = (me.bytes == PARTIAL -> COLD : STARTED);
#endif
       me.bytes = EMPTY
     }
  /* The app has the bytes, but refuses them or answers late. */
  :: d_step { me.phase == PUTTING && APP_IS_IDLE -> apply(me.bytes, true); me.phase = COLD; me.bytes = EMPTY }
  :: d_step {
       (me.phase == GRANTED || me.phase == PUTTING || me.phase == COLD) && !isOld(self) ->
       me.bytes = EMPTY;
#ifdef NO_DELETE_AT_COLD_START
       beginCall(STARTED)
#else
       beginCall(DELETING)
#endif
     }
  :: d_step {
       me.phase == DELETING && APP_IS_IDLE ->
       milestone(cold_over_stale_state, mine.state != EMPTY && mine.state < lastActed);
       milestone(cold_after_cut, mine.state == PARTIAL);
       apply(EMPTY, false);
       me.phase = STARTED
     }

  /* `acquired`, or the first call. */
  :: d_step {
       MAY_ACT && !me.revoked ->
       property(start_before_call, mine.begun == me.epoch);
       property(fresh_state, mine.state == (mine.isPut -> lastActed : EMPTY));
       milestone(warm_past_unused_grant, mine.isPut && me.epoch > lastActed + 1);
       milestone(warm_on_same_member, mine.isPut && used == 1);
       mine.state = me.epoch;
       mine.isPut = false;
       lastActed = me.epoch;
       me.phase = ACTING
     }
  :: d_step {
       me.phase == GRANTED && isOld(self) && !me.revoked ->
       lastActed = me.epoch;
       me.phase = ACTING
     }

  /* A release in order; one by timeout, lapse or app failure; and that of a grant that never acted. */
  :: d_step { me.phase == ACTING && !isOld(self) -> endGrant(); me.offers = true }
  :: d_step { me.phase == ACTING -> endGrant() }
#ifdef UNUSED_AFTER_LAPSE
  :: d_step { me.phase == ACTING && !isOld(self) -> endGrant(); me.isUnused = true }
#endif
  :: d_step { me.phase != NONE && me.phase != ACTING -> endGrant(); me.isUnused = !isOld(self) }
  :: d_step {
       !me.revoked && me.phase == NONE && owner == self && me.epoch == stored && me.acknowledged == 0 ->
       me.acknowledged = me.epoch;
       me.listsUnused = me.isUnused;
       me.listsOffer = me.offers
     }

  /* The trailing DELETE: the offer was taken or has run out, or there was none. */
  :: d_step {
       me.owed != 0 && mine.forgets == 0 ->
#ifndef OFFER_OUTLIVES_DELETE
       me.offers = false;
#endif
       mine.forgets = me.owed;
       me.owed = 0
     }
  :: d_step {
       mine.forgets != 0 ->
       property(later_state_kept, mine.begun <= mine.forgets);
       mine.state = EMPTY;
       mine.begun = 0;
       mine.isPut = false;
       mine.forgets = 0
     }

  /* It may not know that it is revoked, so it goes on with everything but acting. */
  :: d_step { !me.revoked && failovers < FAILOVERS && owner == self -> me.revoked = true; failovers++ }
  :: d_step {
       me.revoked && owner != self ->
       endGrant();
       me.revoked = false;
       me.view = stored;
       me.epoch = 0;
       me.isUnused = false;
       me.offers = false;
       me.owed = 0;
       trim()
     }
  od
}

active proctype operating() {
end:
  do
  :: grantTo(0)
  :: grantTo(1)
  :: grantTo(2)
  :: d_step { owner != NOBODY && IS_ACKNOWLEDGED -> entry = AFTER_RELEASE; free() }
  :: d_step { owner != NOBODY && holder.revoked -> entry = AFTER_FAILOVER; free() }
  :: d_step { owner != NOBODY && (IS_ACKNOWLEDGED || holder.revoked) -> entry = AFTER_OLD_OPERATOR; free() }
  /* The source has left or withdrawn its offer, or a 0.1.0 operator writes. No safety rests on how soon. */
  :: d_step { entry != NOBODY -> entry = NOBODY }
  od
}
