/**
 * For the planted bugs that few seeds catch, the first seed that does. Searches from 1 would take minutes together.
 * If a change to the simulator makes a seed miss its bug, the search goes on from there, and only takes longer.
 */
export const FIRST_SEEDS = {
  'unconditional status write': 263,
  'revival by vouch': 19,
  'no roll call': 26,
  'uncounted vouches': 1131,
  'witness change that is not joint': 140,
  'a kubelet that gets no grace period': 111,
  'members that ignore rideThroughSeconds': 162,
  'a cap that forgets shards being released': 168,
  'a run that ends before its ranges are halted': 15,
  'splits that reserve no room': 57,
  'no margin for clock drift': 74,
  'a layout that is not fenced': 345,
  'no new claim after the store forgot one': 48,
  'a durable shard that ignores an Idempotency-Key': 384,
  "a batch's replies that come together": 126,
  'no detection of a mutual wait': 52,
  'a stuck handler that blocks its shard': 104,
  "the first client's acknowledgement releases for both": 22,
  'a handoff that forgets the work that routed calls leave behind': 234,
  "a releasing shard that refuses its handler's asks": 15,
  'a PUT with no deadline': 39,
};
