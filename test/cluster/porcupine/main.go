// Reads a history of calls to the lock service as JSON, and prints Porcupine's verdict: Ok, Illegal or Unknown.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

const timeLimit = 60 * time.Second

// A call took effect at some moment from Start to End.
type call struct {
	Kind, Lock, Session string
	Token, Start, End   int64
	Ok                  bool
}

// A free lock has no holder, and keeps its last token.
type lock struct {
	holder string
	token  int64
}

func step(state, input, _ any) (bool, any) {
	now, c := state.(lock), input.(call)
	isFree := now.holder == ""
	isHolder := !isFree && now == lock{c.Session, c.Token}
	switch c.Kind {
	case "acquire":
		if !c.Ok {
			return !isFree, now
		}
		return isFree && c.Token > now.token, lock{c.Session, c.Token}
	case "release", "expire":
		if !c.Ok {
			return !isHolder, now
		}
		return isHolder, lock{"", now.token}
	case "renew":
		return c.Ok == isHolder, now
	case "read":
		return isHolder || isFree && c.Session == "", now
	}
	log.Fatalf("unknown kind of call %q", c.Kind)
	return false, now
}

func byLock(history []porcupine.Operation) (parts [][]porcupine.Operation) {
	locks := map[string][]porcupine.Operation{}
	for _, operation := range history {
		name := operation.Input.(call).Lock
		locks[name] = append(locks[name], operation)
	}
	for _, part := range locks {
		parts = append(parts, part)
	}
	return parts
}

func main() {
	var calls []call
	decoder := json.NewDecoder(os.Stdin)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&calls); err != nil {
		log.Fatalf("the history is malformed: %v", err)
	}
	var history []porcupine.Operation
	for _, c := range calls {
		if c.End < c.Start {
			log.Fatalf("a call ends before it starts: %+v", c)
		}
		history = append(history, porcupine.Operation{Input: c, Call: c.Start, Return: c.End})
	}
	model := porcupine.Model{Partition: byLock, Init: func() any { return lock{} }, Step: step}
	fmt.Println(porcupine.CheckOperationsTimeout(model, history, timeLimit))
}
