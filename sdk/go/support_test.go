package shardset_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	shardset "shardset.dev/sdk/go"
)

const patience = 30 * time.Second

// TestMain fails if any test has left a goroutine of the SDK behind.
func TestMain(m *testing.M) {
	code := m.Run()
	for giveUp := time.Now().Add(patience); code == 0; time.Sleep(10 * time.Millisecond) {
		var stacks bytes.Buffer
		pprof.Lookup("goroutine").WriteTo(&stacks, 2)
		if !strings.Contains(stacks.String(), "shardset.dev/sdk/go.") && !strings.Contains(stacks.String(), "shardsettest.") {
			break
		}
		if time.Now().After(giveUp) {
			fmt.Println("goroutines have leaked:", &stacks)
			code = 1
		}
	}
	os.Exit(code)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func is(t *testing.T, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("got %v, want %v", err, target)
		}
	}
}

func receive[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatal("nothing came")
	}
	return value
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("the condition never held")
		}
	}
}

type logs struct {
	sync.Mutex
	text strings.Builder
}

func (l *logs) Write(line []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(line)
}

func (l *logs) has(text string) bool {
	l.Lock()
	defer l.Unlock()
	return strings.Contains(l.text.String(), text)
}

// connect returns a client whose sidecar is the handler, over real connections.
func connect(t *testing.T, options shardset.Options, sidecar http.HandlerFunc) *shardset.Client {
	server := httptest.NewServer(sidecar)
	t.Cleanup(server.Close)
	options.URL = server.URL
	client, err := shardset.New(options)
	must(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

func refuse(w http.ResponseWriter, code, class string) {
	w.Header().Set("Shardset-Error", code)
	w.Header().Set("Shardset-Request-Id", "request-1")
	w.WriteHeader(http.StatusServiceUnavailable)
	fmt.Fprintf(w, `{"code": %q, "class": %q, "detail": "a test"}`, code, class)
}

// A scripted sidecar sends the events that a test gives it. Its set has explicit shards.
type scripted struct {
	*shardset.Client
	logs
	t        *testing.T
	shards   atomic.Int64
	deaf     atomic.Int64 // how many reports are yet to fail
	streams  chan chan string
	stream   chan string
	released chan int
	idle     chan int
	alive    chan struct{}
}

func script(t *testing.T, readyTimeout time.Duration) *scripted {
	s := &scripted{t: t, streams: make(chan chan string), released: make(chan int, 1<<16), idle: make(chan int, 1<<16), alive: make(chan struct{}, 1000)}
	s.shards.Store(4)
	options := shardset.Options{Logger: slog.New(slog.NewTextHandler(&s.logs, nil)), ReadyTimeout: readyTimeout}
	s.Client = connect(t, options, func(w http.ResponseWriter, r *http.Request) {
		var told struct{ Shards []struct{ Shard int } }
		json.NewDecoder(r.Body).Decode(&told)
		if r.Method == "POST" && r.URL.Path != "/v1/alive" && s.deaf.Add(-1) >= 0 {
			refuse(w, "overloaded", "retryable")
			return
		}
		switch r.URL.Path {
		case "/v1/assignments":
			fmt.Fprintf(w, `{"shards": %d, "hash": "explicit"}`, s.shards.Load())
		case "/v1/alive":
			s.alive <- struct{}{}
		case "/v1/released", "/v1/idle":
			for _, grant := range told.Shards {
				map[string]chan int{"/v1/released": s.released, "/v1/idle": s.idle}[r.URL.Path] <- grant.Shard
			}
		case "/v1/events":
			events := make(chan string, 1<<16)
			for offer := s.streams; r.Context().Err() == nil; {
				select {
				case offer <- events:
					offer = nil
				case text := <-events:
					io.WriteString(w, text)
					w.(http.Flusher).Flush()
				case <-r.Context().Done():
				}
			}
		}
	})
	return s
}

// open answers the client's next stream, with a promise that outlasts the test.
func (s *scripted) open() {
	s.stream = receive(s.t, s.streams)
	s.emit("snapshot", `"validForMs": 1e6, "takesReleasedList": true, "takesAlive": true`)
}

func (s *scripted) emit(kind, fields string, args ...any) {
	s.stream <- fmt.Sprintf("event: %s\ndata: {%s}\n\n", kind, fmt.Sprintf(fields, args...))
}

func (s *scripted) grant(kind string, shard, epoch int) {
	s.emit(kind, `"shard": %d, "epoch": %d, "timeoutMs": 1e6`, shard, epoch)
}

func (s *scripted) acquire(shard, epoch int) {
	s.grant("acquired", shard, epoch)
	eventually(s.t, func() bool { return s.Owns(fmt.Sprint(shard)) })
}

// deliver plays the sidecar's side of a request to the app. The headers are names and values in turn.
func deliver(ctx context.Context, app http.Handler, method string, body io.Reader, headers ...string) *httptest.ResponseRecorder {
	request, answer := httptest.NewRequestWithContext(ctx, method, "/any/path", body), httptest.NewRecorder()
	request.RemoteAddr = "127.0.0.1:1"
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	app.ServeHTTP(answer, request)
	return answer
}

var routed = []string{"Shardset-Key", "0%2Fa+b", "Shardset-Shard", "0", "Shardset-Chain", "0.a.b"}

var nothing = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

func refused(t *testing.T, app http.Handler) bool {
	return deliver(t.Context(), app, "POST", nil, routed...).Header().Get("Shardset-Refused") == "true"
}
