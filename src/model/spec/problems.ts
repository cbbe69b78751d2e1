// The words for a setting that is stored, as Swarm stores it, and will not do what its writer meant.

export const ignored = (problem: string): string => `${problem}, so it has no effect`;

export const fatal = (problem: string): string => `${problem}, so no task can start`;
