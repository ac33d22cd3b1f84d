package shardset

import (
	"errors"
	"fmt"
)

// A Code names one of the sidecar's errors. Match it with [errors.Is].
// A code with no constant here is written Code("too_many_marks").
type Code string

// The codes that an app is likely to act on.
const (
	ErrBadRequest         Code = "bad_request"
	ErrTooLarge           Code = "too_large"
	ErrNotFound           Code = "not_found"
	ErrNotOwner           Code = "not_owner"           // this pod may not act for the key
	ErrStaleToken         Code = "stale_token"         // the shard has been granted again since the first read
	ErrConflict           Code = "conflict"            // another write came in between, and nothing was stored
	ErrPreconditionFailed Code = "precondition_failed" // the value exists already
	ErrCallEnded          Code = "call_ended"          // the response has begun, so nothing more can be staged
	ErrCallCycle          Code = "call_cycle"          // the call would wait for itself
	ErrHoldEnded          Code = "hold_ended"          // the held work must stop
	ErrNoOwner            Code = "no_owner"            // no pod took the call in time
	ErrUnavailable        Code = "unavailable"         // the request had no effect
	ErrOutcomeUnknown     Code = "outcome_unknown"     // the request may have had its effect
	ErrAnswerNotKept      Code = "answer_not_kept"     // the app responded, with a body too long to keep
)

func (c Code) Error() string { return "shardset: " + string(c) }

// A Class says what to do about an [Error]. Match it with [errors.Is].
type Class string

// The classes of errors.
const (
	ErrRetryable  Class = "retryable"   // try again
	ErrPermanent  Class = "permanent"   // do not simply send it again
	ErrStaleOwner Class = "stale_owner" // stop, and drop what was read
)

func (c Class) Error() string { return "shardset: " + string(c) }

// The causes with which work is cancelled. [context.Cause] gives them.
var (
	ErrReleased = errors.New("shardset: the shard is being released")
	ErrLost     = errors.New("shardset: the shard is lost")
	ErrClosed   = errors.New("shardset: the client is closed")
)

// An Error comes from the sidecar, or from the way to it. An app's response is never one, whatever its status.
type Error struct {
	Code      Code
	Class     Class
	Detail    string
	RequestID string // finds the call in the sidecar's access log and traces, if it gave one
	Err       error  `json:"-"` // the cause in this process, if any
}

func (e *Error) Error() string {
	text := e.Code.Error() + ": " + e.Detail
	if e.Err != nil {
		text += ": " + e.Err.Error()
	}
	return text
}

// Is reports whether target is the error's [Code] or its [Class].
func (e *Error) Is(target error) bool { return target == e.Code || target == e.Class }

func (e *Error) Unwrap() error { return e.Err }

func badRequest(format string, args ...any) error {
	return &Error{Code: ErrBadRequest, Class: ErrPermanent, Detail: fmt.Sprintf(format, args...)}
}
