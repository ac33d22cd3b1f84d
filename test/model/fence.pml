/*
 * One guard, one shard and two machines. The shard is granted EPOCHS times, and each owner stamps up to
 * SEQUENCES tokens. A deposed owner goes on stamping, as one with a stopped clock would. Calls arrive in any
 * order, never, or again. A call is honest as long as its owner has sent no later one for the same machine.
 *
 * With -DFLOOR the guard does as the sidecar does: it refuses epochs below the highest that it has admitted
 * for the shard, and drops their marks.
 *
 * Left out: the guard's check against the status, which only refuses more old epochs, and its crashes.
 */
#include "checks.pml"

mtype = { no_older_token, honest_owner_admitted, stale_owner_refused, admitted_out_of_order };

/* A token is its rank in (epoch, sequence) order, from 1. Machines are 1 and 2. */
#define TOKENS (EPOCHS * SEQUENCES)
#define epochOf(rank) (((rank) + SEQUENCES - 1) / SEQUENCES)

byte currentEpoch = 1;
/* By token. 0 until it is stamped. */
byte machineOf[TOKENS + 1];
bool hasArrived[TOKENS + 1];

byte mark[3];
byte floorEpoch;
/* What really got through, whatever the guard remembers. */
byte newestAdmitted[3];

hidden byte later, isHonest, admits;

#define token (_pid + 1)
#define machine machineOf[token]
#define IS_FIRST_OF_EPOCH (epochOf(token - 1) < epochOf(token))
#define MAY_STAMP (machine == 0 && epochOf(token) <= currentEpoch && (IS_FIRST_OF_EPOCH || machineOf[token - 1] != 0))

#ifdef MARK_PER_SHARD
#define MARK mark[0]
#else
#define MARK mark[machine]
#endif

inline judge() {
#ifdef MARK_WITHOUT_SEQUENCE
  admits = epochOf(token) >= epochOf(MARK);
#else
  admits = token > MARK;
#endif
#ifdef FLOOR
  admits = admits && epochOf(token) >= floorEpoch;
  if
  :: epochOf(token) > floorEpoch -> floorEpoch = epochOf(token); mark[1] = 0; mark[2] = 0
  :: else
  fi;
#endif
  MARK = (admits -> token : MARK)
}

/* Declared first, so that _pid gives the token. */
active [TOKENS] proctype calling() {
  do
  :: d_step { MAY_STAMP -> machine = 1 }
  :: d_step { MAY_STAMP -> machine = 2 }
  :: d_step {
       machine != 0 ->
       isHonest = epochOf(token) == currentEpoch && !hasArrived[token];
       for (later : token + 1 .. TOKENS) {
         isHonest = isHonest && machineOf[later] != machine
       }
       judge();
       property(no_older_token, !admits || token > newestAdmitted[machine]);
       property(honest_owner_admitted, admits || !isHonest);
       milestone(stale_owner_refused, !admits && !hasArrived[token] && epochOf(token) < epochOf(newestAdmitted[machine]));
       milestone(admitted_out_of_order, admits && isHonest && token < newestAdmitted[3 - machine]);
       hasArrived[token] = true;
       newestAdmitted[machine] = (admits -> token : newestAdmitted[machine])
     }
  od
}

active proctype granting() {
  do
  :: d_step { currentEpoch < EPOCHS -> currentEpoch++ }
  od
}
