package shardset_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	shardset "shardset.dev/sdk/go"
)

func TestTargetsAreNotNormalisedNorRedirectsFollowed(t *testing.T) {
	client := connect(t, shardset.Options{}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(http.StatusTemporaryRedirect)
		io.WriteString(w, r.RequestURI+strings.Join(r.TransferEncoding, ""))
	})
	for key, want := range map[string]string{"..": "..", ".": ".", "a/../b": "a%2F..%2Fb", "?#%": "%3F%23%25"} {
		response, err := client.Send(t.Context(), shardset.Request{Key: key, Path: "//x/../{y}?z"})
		must(t, err)
		equal(t, response.StatusCode, http.StatusTemporaryRedirect)
		equal(t, string(response.Body), "/v1/route/"+want+"//x/../{y}?z")
	}
}

func TestNetHTTPRepeatsNothing(t *testing.T) {
	var cut atomic.Int64
	client := connect(t, shardset.Options{}, func(_ http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/cut") {
			cut.Add(1)
			panic(http.ErrAbortHandler)
		}
	})
	for _, request := range []shardset.Request{{Method: "GET"}, {IdempotencyKey: "once", NoRetry: true}} {
		// It repeats only on a connection that has been used before.
		_, err := client.Send(t.Context(), shardset.Request{Key: "k"})
		must(t, err)
		request.Key, request.Path = "k", "/cut"
		_, err = client.Send(t.Context(), request)
		is(t, err, shardset.ErrOutcomeUnknown, shardset.ErrPermanent)
		equal(t, cut.Swap(0), 1)
	}
}

func TestRetries(t *testing.T) {
	classes := map[string]string{"outcome_unknown": "permanent", "bad_request": "permanent"}
	for _, c := range []struct {
		key, answers string
		want         error
	}{
		{"", "no_owner overloaded unavailable not_ready ok", nil},
		{"", "no_owner outcome_unknown", shardset.ErrOutcomeUnknown},
		{"", "conflict", shardset.ErrConflict},
		{"once", "outcome_unknown conflict storage_failed cut ok", nil},
		{"once", "outcome_unknown no_owner bad_request", shardset.ErrOutcomeUnknown},
	} {
		t.Run(c.answers, func(t *testing.T) {
			var tries atomic.Int64
			answers := strings.Fields(c.answers)
			client := connect(t, shardset.Options{}, func(w http.ResponseWriter, _ *http.Request) {
				switch code := answers[int(tries.Add(1)-1)%len(answers)]; {
				case code == "cut":
					w.Header().Set("Content-Length", "10")
				case classes[code] != "":
					refuse(w, code, classes[code])
				case code != "ok":
					refuse(w, code, "retryable")
				}
			})
			_, err := client.Send(t.Context(), shardset.Request{Key: "k", IdempotencyKey: c.key})
			is(t, err, c.want)
			equal(t, int(tries.Load()), len(answers))
		})
	}
}

func TestAnErrorHasItsRequestID(t *testing.T) {
	client := connect(t, shardset.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, "outcome_unknown", "permanent")
	})
	_, err := client.Send(t.Context(), shardset.Request{Key: "k"})
	var problem *shardset.Error
	equal(t, errors.As(err, &problem), true)
	equal(t, problem.RequestID, "request-1")
}

func TestCancellingKeepsTheDoubt(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	client := connect(t, shardset.Options{}, func(_ http.ResponseWriter, r *http.Request) {
		cancel()
		<-r.Context().Done()
	})
	_, err := client.Send(ctx, shardset.Request{Key: "k", IdempotencyKey: "once"})
	is(t, err, shardset.ErrOutcomeUnknown, context.Canceled)
	_, err = client.Send(ctx, shardset.Request{Key: "k"})
	is(t, err, shardset.ErrUnavailable, context.Canceled)
	client.Close()
	_, err = client.Send(t.Context(), shardset.Request{Key: "k"})
	is(t, err, shardset.ErrClosed)
}

func TestAnAbsentSidecarGotNothing(t *testing.T) {
	server := httptest.NewServer(nothing)
	server.Close()
	client, err := shardset.New(shardset.Options{URL: server.URL})
	must(t, err)
	defer client.Close()
	_, err = client.Send(t.Context(), shardset.Request{Key: "k", NoRetry: true})
	is(t, err, shardset.ErrUnavailable, shardset.ErrRetryable)
}

func TestBadInputIsNotSent(t *testing.T) {
	client := connect(t, shardset.Options{}, func(_ http.ResponseWriter, r *http.Request) { t.Error("sent", r.URL) })
	for _, request := range []shardset.Request{
		{}, {Key: "\xff"}, {Key: "k", Path: "x"}, {Key: "k", Path: "/a b"}, {Key: "k", Method: "A B"},
		{Key: "k", IdempotencyKey: "a\nb"}, {Key: "k", JSON: func() {}}, {Key: "k", JSON: 1, Body: []byte("1")},
	} {
		_, err := client.Send(t.Context(), request)
		is(t, err, shardset.ErrBadRequest)
	}
	for _, url := range []string{"localhost:7070", "https://localhost", "http://localhost/v1", "%"} {
		if _, err := shardset.New(shardset.Options{URL: url}); err == nil {
			t.Errorf("%q passed for a sidecar's URL", url)
		}
	}
}

func TestAStreamArrivesAsItIsSentAndACutIsAnError(t *testing.T) {
	read := make(chan struct{})
	client := connect(t, shardset.Options{}, func(w http.ResponseWriter, r *http.Request) {
		io.WriteString(w, "first")
		w.(http.Flusher).Flush()
		select {
		case <-read:
		case <-r.Context().Done():
		}
		panic(http.ErrAbortHandler)
	})
	response, err := client.Stream(t.Context(), shardset.Request{Key: "k"})
	must(t, err)
	defer response.Body.Close()
	_, err = io.ReadFull(response.Body, make([]byte, 5))
	must(t, err)
	close(read)
	_, err = io.ReadAll(response.Body)
	equal(t, errors.Is(err, io.ErrUnexpectedEOF), true)
}

func TestTheChainIsPassedOnOnlyWhileItsCallIsOpen(t *testing.T) {
	client := connect(t, shardset.Options{}, func(w http.ResponseWriter, r *http.Request) {
		io.WriteString(w, r.Header.Get("Shardset-Chain")+"|"+r.Header.Get("Traceparent")+"|"+r.Header.Get("Baggage"))
	})
	passed := func(ctx context.Context) string {
		response, err := client.Send(ctx, shardset.Request{Key: "k"})
		must(t, err)
		return string(response.Body)
	}
	var kept context.Context
	deliver(t.Context(), client.Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		kept = r.Context()
		equal(t, passed(kept), "0.a.b|parent|a=1")
		equal(t, passed(shardset.Detach(kept)), "|parent|a=1")
	})), "POST", nil, append([]string{"Traceparent", "parent", "Baggage", "a=1"}, routed...)...)
	equal(t, passed(kept), "|parent|a=1")
}
