/*
 * Without TARGET, every property is asserted. With -DTARGET=name, the only assertion is the one that fails
 * when that property is broken or that milestone is reached, so a failure can have no other cause.
 */
#ifdef TARGET
#define property(name, holds) assert(name != TARGET || (holds))
#define milestone(name, reached) assert(name != TARGET || !(reached))
#else
#define property(name, holds) assert(holds)
#define milestone(name, reached) skip
#endif
