import { FormatError } from '../errors.js';
import type { WitnessList } from './status.js';

/** The vouches that keep a member acting. A witness counts itself. */
export function vouchQuorum(witnessCount: number): number {
  return Math.floor(witnessCount / 2) + 1;
}

/**
 * The fewest witnesses that overlap every vouch quorum. While so many vouch for nobody, no member can gather a quorum.
 */
export function quietQuorum(witnessCount: number): number {
  return witnessCount - vouchQuorum(witnessCount) + 1;
}

/** The lists that a member may be using, given the version that its Lease names. */
export function listsFrom(lists: readonly WitnessList[], version: number): WitnessList[] {
  return lists.filter((list) => list.version >= version || list === lists.at(-1));
}

export function checkWitnessLists(lists: readonly WitnessList[]): void {
  lists.forEach(({ version, members }, index) => {
    const fault = (text: string): FormatError => new FormatError(`status.witnessLists.${index}: ${text}`);
    if (version <= (lists[index - 1]?.version ?? 0)) throw fault('the version does not rise');
    if (new Set(members).size < members.length) throw fault('a witness is listed twice');
    if (members.length === 1) throw fault('a lone witness could vouch for itself for ever');
  });
}
